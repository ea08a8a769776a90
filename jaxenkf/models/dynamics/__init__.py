"""How a state moves from one time to the next."""
