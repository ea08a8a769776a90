"""How an ensemble takes in one row of observations."""
