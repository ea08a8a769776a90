"""Fitting parameters to data with no derivatives."""

__all__: list[str] = []
