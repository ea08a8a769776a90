"""Give back some of the spread that an analysis took."""

import abc

import jax.numpy as jnp
from jaxtyping import Array, Float

from ...base.checks import as_floats, check_scalar
from ...base.parts import ranged_field
from ...base.types import Flag, Numbers, PyTree
from ...numerics.ensembles import Members, center, variance
from ...numerics.roots import nonzero, safe_sqrt
from ..stages import Weighed
from .interface import Inflation


class Relaxation(Inflation):
    """Undo the share `alpha` of what the analysis did to the spread."""

    alpha: Numbers = ranged_field("fraction")

    def __check_init__(self) -> None:
        check_scalar("alpha", self.alpha, 0, 1, closed=True)

    @abc.abstractmethod
    def widening(self, before: Members, after: Members) -> Members:
        """What to add to the anomalies `after` the analysis."""

    def after(self, weighed: Weighed, analysed: Members, memory: PyTree) -> Members:
        return analysed + self.widening(center(weighed.forecast.ensemble)[1], center(analysed)[1])

    def has_limit(self) -> Flag:
        return True


class RTPS(Relaxation):
    """Relaxation to the prior spread (Whitaker and Hamill, 2012).

    Attributes:
        alpha: From 0, which does nothing, to 1, which restores each variable's forecast spread.
    """

    def widening(self, before: Members, after: Members) -> Members:
        return as_floats(self.alpha) * (spread_ratio(before, after) - 1)[None] * after


class RTPP(Relaxation):
    """Relaxation to the prior perturbations (Zhang, Snyder and Sun, 2004).

    Attributes:
        alpha: From 0, which does nothing, to 1, which restores the forecast's anomalies.
    """

    def widening(self, before: Members, after: Members) -> Members:
        return as_floats(self.alpha) * (before - after)


def spread_ratio(top: Members, bottom: Members) -> Float[Array, " d"]:
    """Of two sets of anomalies; 1 where the second has no spread."""
    divisor = variance(bottom)
    return jnp.where(divisor == 0, 1, safe_sqrt(variance(top) / nonzero(divisor)))
