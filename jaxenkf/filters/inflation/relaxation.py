"""Widen the ensemble after an analysis, against sampling error."""

import abc
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from ...base.checks import as_floats, check_scalar
from ...base.parts import Part, ranged_field
from ...numerics.ensembles import Members, center, variance
from ...numerics.roots import nonzero, safe_sqrt


class Relaxation(Part):
    """Undo the share `alpha` of what the analysis did to the spread."""

    alpha: Any = ranged_field("fraction")

    def __check_init__(self) -> None:
        check_scalar("alpha", self.alpha, 0, 1, closed=True)

    @abc.abstractmethod
    def widening(self, before: Members, after: Members) -> Members:
        """What to add to the anomalies `after` the analysis."""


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


def inflate(inflation: Any, forecast: Members, analysed: Members) -> Members:
    after = center(analysed)[1]
    if isinstance(inflation, Relaxation):
        return analysed + inflation.widening(center(forecast)[1], after)
    return analysed + (as_floats(inflation) - 1) * after
