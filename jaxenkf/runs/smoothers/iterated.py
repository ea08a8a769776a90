"""The lagged estimates of an `IEnKS`, which its filter has found already."""

import functools

import jax
import jax.numpy as jnp

from ...filters.cycle import Cycle
from ...filters.stages import Row, Step
from ...numerics.draws import Draws
from ..driver import Carry, drive
from .revision import Filtered, Revision, bounded_moments, joined


def smooth_iterated(cycle: Cycle, draws: Draws, carry: Carry, rows: Row, lag: int) -> Revision:
    def keep(_: Row, step: Step) -> tuple:
        return bounded_moments(cycle, step.analysed), Filtered.of(step)

    last, (done, filtered) = drive(cycle, draws, carry, rows, keep)
    recent = last.ensemble[None]
    if (window := last.memory) is not None:
        path = window.legs.path(cycle.flat, window.start, draws)[0]
        recent = jnp.concatenate([window.start[None], path])[-len(rows.values) :]
    recent = jax.vmap(functools.partial(bounded_moments, cycle))(recent)
    return Revision(joined(jax.tree.map(lambda x: x[lag:], done), recent), filtered, last.status)
