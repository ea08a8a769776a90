"""An inflation that is learnt from the innovations, after Miyoshi (2011)."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...base.checks import as_floats, check_scalar
from ...base.parts import assembled, is_traced, ranged_field
from ...base.types import AnyArray, Numbers, Vector
from ...numerics.ensembles import Members, variance
from ...numerics.roots import nonzero, safe_sqrt
from ...records.containers import array_field, opened, with_labels
from ...records.layout import Layout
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
        max_spread: The standard deviation beyond which a variable is not widened: a number, or
            values in the state's form. It holds a variable that the data say nothing of.
    """

    deviation: Numbers = ranged_field("positive", 0.1)
    initial: Numbers = ranged_field("factor", 1.0)
    max_spread: Numbers | None = array_field("positive", None, kw_only=True)

    def __check_init__(self) -> None:
        check_scalar("deviation", self.deviation)
        check_scalar("initial", self.initial)
        for leaf in jax.tree.leaves(opened(self.max_spread)):
            _check_spread(leaf)

    def check_fits(self, layout: Layout) -> None:
        if self.max_spread is not None and not is_traced(flat := self._flat_spread(layout)):
            _check_spread(np.min(flat))  # NaN may mark only cells that are no part of the state

    def flattened(self, layout: Layout) -> Inflation:
        if self.max_spread is None:
            return self
        return assembled(type(self), **vars(self) | {"max_spread": self._flat_spread(layout)})

    def _flat_spread(self, layout: Layout) -> AnyArray:
        return layout.flatten_values(with_labels(self, "max_spread"), "max_spread")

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
        factor = jnp.sqrt(jnp.mean(memory) if weighed.taper is None else memory)
        if self.max_spread is None:
            return factor, learnt
        spread, most = safe_sqrt(variance(weighed.evidence.anomalies)), as_floats(self.max_spread)
        is_held = (factor > 1) & (factor * spread > most)
        room = jnp.where(is_held, most, 1) / jnp.where(is_held, spread, 1)
        return jnp.where(is_held, jnp.maximum(room, 1), factor), learnt


def _check_spread(given: Numbers) -> None:
    if is_traced(given):
        return
    values = np.asarray(given)
    is_real = values.dtype.kind in "iuf"
    if not is_real or np.any(values <= 0) or (values.ndim == 0 and np.isnan(values)):
        raise ValueError(
            "`max_spread` must be a positive standard deviation, or those in the state's form with "
            f"np.inf where there is no limit, not {given!s:.60}."
        )


def _sums(weighed: Weighed) -> Float[Array, "3 #d"]:
    """Near each variable: the observations, their predicted variances and squared innovations."""
    evidence = weighed.evidence
    terms = jnp.stack(
        [weighed.observed.astype(float), variance(evidence.predicted), evidence.innovation**2]
    )
    return terms.sum(1, keepdims=True) if weighed.taper is None else weighed.taper.sums(terms)
