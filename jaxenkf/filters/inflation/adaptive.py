"""An inflation that is learnt from the innovations, after Miyoshi (2011)."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ...base.checks import as_floats, check_scalar
from ...base.parts import ranged_field
from ...base.types import Numbers, Vector
from ...numerics.ensembles import Members, variance
from ...numerics.roots import nonzero
from ..stages import Weighed
from .interface import Factor, Inflation


class AdaptiveInflation(Inflation):
    """A factor for each variable, learnt from the innovations as the run goes (Miyoshi, 2011).

    It widens the forecast until the innovations near each variable are as large as the filter
    expects, and never narrows it. Without localization all variables share one factor.
    `run.inflation` holds the factors.

    Attributes:
        deviation: How far the squared factor is expected to be off in each row. More adapts
            faster, and less gives steadier factors.
        initial: The factor in the first row.
    """

    deviation: Numbers = ranged_field("positive", 0.1)
    initial: Numbers = ranged_field("factor", 1.0)

    def __check_init__(self) -> None:
        check_scalar("deviation", self.deviation)
        check_scalar("initial", self.initial)

    def start(self, ensemble: Members) -> Vector:
        """The memory is each variable's squared factor."""
        return jnp.full(ensemble.shape[1], as_floats(self.initial) ** 2)

    def before(self, weighed: Weighed, memory: Vector) -> tuple[Factor, Vector]:
        count, spread, misfit = _sums(weighed)
        expected, deviation = count + memory * spread, as_floats(self.deviation)
        # A Kalman update, in which `misfit` has the variance of a scaled χ² with `count` degrees.
        weight = deviation**2 * count * spread
        change = weight * (misfit - expected) / nonzero(weight * spread + 2 * expected**2)
        learnt = jnp.maximum(
            memory + jnp.minimum(change, deviation), 1
        )  # one bad value does little
        # The row's own data do not set its factor, which keeps its likelihood a prediction.
        return jnp.sqrt(jnp.mean(memory) if weighed.taper is None else memory), learnt


def _sums(weighed: Weighed) -> Float[Array, "3 #d"]:
    """Near each variable: the observations, their predicted variances and squared innovations."""
    evidence = weighed.evidence
    terms = jnp.stack(
        [weighed.observed.astype(float), variance(evidence.predicted), evidence.innovation**2]
    )
    return terms.sum(1, keepdims=True) if weighed.taper is None else weighed.taper.sums(terms)
