"""Widening an ensemble, against sampling error."""

from .adaptive import AdaptiveInflation
from .additive import Additive
from .finite_size import FiniteSize

__all__ = ["AdaptiveInflation", "Additive", "FiniteSize"]
