"""Filters coupled across steps and sizes: rates with no fine reference, and the mean field."""

from .multilevel.estimator import mean_field
from .multilevel.result import MeanField
from .study import level_study
from .study_result import LevelStudy

__all__ = ["LevelStudy", "MeanField", "level_study", "mean_field"]
