"""The fixed-lag smoother: the last few ensembles each get the present's analysis."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ...base.faults import Code, Doubt, combined, unless
from ...base.types import PyTree
from ...filters.cycle import Cycle
from ...filters.stages import Step, Weighed
from ...numerics.draws import Draws
from ...numerics.ensembles import Members, center
from ..driver import Carry
from ..filtering.keeping import Kept
from .flow import carried
from .revision import (
    Moments,
    Smoother,
    bounded_moments,
    doubting,
    increment_of,
    joined,
    nonlinearity,
    repaired,
)

Window = Float[Array, "lag members d"]

_PROBES = 32
_MOST_CARRIED = 0.25


def _revised(cycle: Cycle, weighed: Weighed, past: Members) -> Members:
    noise = weighed.row.noise
    past = repaired(cycle, past, weighed.notes, noise)
    return cycle.mix(past + increment_of(cycle, weighed, center(past)[1]), noise, weighed.has_data)


def _count_carried(window: Window, weighed: Weighed) -> Int[Array, " 2"]:
    """Of some variables of the window: how many the flow took out of reach, and out of how many."""
    lag, _, size = window.shape
    if weighed.taper is None or lag == 0:
        return jnp.zeros(2, int)
    slots, variables = np.random.default_rng(0).integers((lag, size), size=(_PROBES, 2)).T
    slots[::4] = lag - 1  # a record may be shorter than the lag
    probes, points = window[slots, :, variables].T, weighed.taper.points("state")
    weights = weighed.taper.metric.weights(points[..., variables, None], points[:, :, None])
    counts = weighed.has_data & jnp.any(probes != probes[:1], axis=0)
    is_far = carried(probes, weighed.forecast.ensemble, weights)[1]
    return jnp.stack([counts & is_far, counts]).sum(axis=1)


class LaggedSmoother(Smoother):
    lag: int = eqx.field(static=True, kw_only=True)

    def past(self, ensemble: Members) -> Window:
        """Oldest first."""
        return jnp.zeros((self.lag, *ensemble.shape))

    def note(self, cycle: Cycle, carry: Carry, step: Step) -> tuple[Carry, PyTree]:
        before = jnp.asarray(carry.past)
        if self.lag:
            carry = doubting(carry, nonlinearity(cycle, step.weighed))
        window = jax.vmap(lambda past: _revised(cycle, step.weighed, past))(before)
        window = jnp.concatenate([window, step.ensemble[None]])
        done = bounded_moments(cycle, window[0]), _count_carried(before, step.weighed)
        return carry._replace(past=window[1:]), done

    def revise(self, cycle: Cycle, draws: Draws, last: Carry, kept: Kept) -> tuple[Moments, Code]:
        done, counts = kept.saved
        far, probed = counts.sum(axis=0)
        smoothed = _completed(cycle, done, self.lag, jnp.asarray(last.past))
        return smoothed, unless(far <= _MOST_CARRIED * probed, Doubt.CARRIED)


class IteratedSmoother(Smoother):
    """The lagged estimates of an `IEnKS`, which its filter has found already."""

    lag: int = eqx.field(static=True, kw_only=True)

    def note(self, cycle: Cycle, carry: Carry, step: Step) -> tuple[Carry, PyTree]:
        return carry, bounded_moments(cycle, step.analysed)

    def revise(self, cycle: Cycle, draws: Draws, last: Carry, kept: Kept) -> tuple[Moments, Code]:
        recent = last.ensemble[None]
        if (window := last.memory) is not None:
            path = window.legs.path(cycle.flat, window.start, draws)[0]
            recent = jnp.concatenate([window.start[None], path])[-len(kept.mean) :]
        return _completed(cycle, kept.saved, self.lag, recent), combined()


def _completed(cycle: Cycle, done: Moments, lag: int, recent: Window) -> Moments:
    """Each row finished the estimate of `lag` rows before. The last few are still `recent`."""
    last = jax.vmap(lambda ensemble: bounded_moments(cycle, ensemble))(recent)
    return joined(jax.tree.map(lambda x: x[lag:], done), last)
