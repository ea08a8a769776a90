"""The mean and the rate of anything that a user can compute."""
