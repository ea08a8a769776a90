"""Figures. Importing this registers one for each kind of result, and does not load Matplotlib."""

from . import inversion, levels, rates, series, studies, tuning

__all__ = ["inversion", "levels", "rates", "series", "studies", "tuning"]
