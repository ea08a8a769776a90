"""Fitting parameters to data with no derivatives."""
