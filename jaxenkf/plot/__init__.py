"""Figures. Importing this registers one for each kind of result, and does not load Matplotlib."""

from . import levels, rates, series, studies, tuning

__all__ = ["levels", "rates", "series", "studies", "tuning"]
