"""The fixed-lag smoother: the last few ensembles each get the present's analysis."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ...base.faults import Doubt, unless
from ...filters.cycle import Cycle
from ...filters.stages import Row, Weighed
from ...numerics.draws import Draws
from ...numerics.ensembles import Members, center
from ..driver import Carry, take_row
from .flow import carried
from .revision import (
    Filtered,
    Revision,
    bounded_moments,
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


def smooth_lagged(cycle: Cycle, draws: Draws, carry: Carry, rows: Row, lag: int) -> Revision:
    def body(state: tuple[Carry, Window], row: Row) -> tuple:
        carry, step = take_row(cycle, draws, state[0], row)
        if lag:
            carry = carry._replace(status=carry.status.noting(nonlinearity(cycle, step.weighed)))
        window = jax.vmap(lambda past: _revised(cycle, step.weighed, past))(state[1])
        window = jnp.concatenate([window, step.ensemble[None]])
        counts = _count_carried(state[1], step.weighed)
        return (carry, window[1:]), (bounded_moments(cycle, window[0]), Filtered.of(step), counts)

    blank = jnp.zeros((lag, *carry.ensemble.shape))  # oldest first
    (last, window), (done, filtered, counts) = lax.scan(body, (carry, blank), rows)
    recent = jax.vmap(lambda ensemble: bounded_moments(cycle, ensemble))(window)
    far, probed = counts.sum(axis=0)
    status = last.status.noting(unless(far <= _MOST_CARRIED * probed, Doubt.CARRIED))
    return Revision(joined(jax.tree.map(lambda x: x[lag:], done), recent), filtered, status)
