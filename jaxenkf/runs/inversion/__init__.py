"""Fitting parameters to data with no derivatives."""

from .inverting import invert
from .methods import EKI, ESMDA
from .result import Inversion
from .sampler import EKS

__all__ = ["EKI", "EKS", "ESMDA", "Inversion", "invert"]
