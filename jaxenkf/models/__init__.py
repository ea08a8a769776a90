"""State-space models: dynamics, observation operators, priors and ready-made systems."""
