"""Figures. Importing this registers one for each kind of result, and does not load Matplotlib."""

from . import rates, series, studies, tuning

__all__ = ["rates", "series", "studies", "tuning"]
