"""Dynamics, observations, priors, records, simulation and ready-made systems."""
