"""The mean-field filter, as a sum over levels."""
