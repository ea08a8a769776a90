"""Where a run takes off: from the prior, or from the state of an earlier run."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ...base.types import AnyArray, Crossing, Flag, Index, PyTree
from ...filters.cycle import Cycle
from ...numerics.draws import Draws
from ...records.times import Interval
from ..driver import Carry, begin, from_prior
from ..problem import Problem


class Start(NamedTuple):
    """A flat ensemble, the leaves of its memory, and how many rows lie behind it.

    A first run's ensemble is a blank until it `is_drawn`, so that later runs share its program.
    """

    ensemble: Crossing
    memory: list[Crossing]
    done: Crossing
    is_drawn: Crossing


def read_start(problem: Problem) -> Start:
    layout, members, state = problem.layout, problem.setting.filter.members, problem.start
    if state is None:
        return Start(np.broadcast_to(0.0, (members, layout.size)), [], np.int32(0), np.False_)
    layout.check_same("start.ensemble", state.layout)
    ensemble = state.ensemble
    if not (layout.is_flat and isinstance(ensemble, jax.Array | np.ndarray)):
        ensemble = layout.flatten_stack(ensemble, "start.ensemble")
    if ensemble.shape[-2:] != (members, layout.size):
        raise ValueError(
            f"`start` holds an ensemble of shape {ensemble.shape}, but this filter and model need "
            f"{(members, layout.size)}. Go on with the same `members` and state."
        )
    # The prior's time is row 0, even if a run that starts from `init` has no row there.
    skipped = (state.rows == 0) & (problem.timeline.intervals.length[0] != 0)
    return Start(ensemble, jax.tree.leaves(state.memory), state.rows + skipped, np.True_)


def resume(
    cycle: Cycle,
    draws: Draws,
    intervals: Interval,
    start: Start,
    index: Index | None,
    remembers: Flag = True,
) -> Carry:
    """The carry of replicate `index`, which has its own start if several are stacked.

    Unless it `remembers`, its memory is a blank that only shows the shapes.
    """
    ensemble, memory = start[:2]
    if ensemble.ndim == 3:
        ensemble, memory = jax.tree.map(lambda stack: stack[index], (ensemble, memory))
    ensemble = jnp.asarray(ensemble, float)
    ensemble = lax.cond(
        start.is_drawn, lambda: ensemble, lambda: from_prior(cycle, draws, intervals)
    )
    carry = begin(cycle, ensemble, intervals)
    memory = remembered_as(carry.memory, memory, "start.memory")
    return carry._replace(
        memory=jax.tree.map(functools.partial(jnp.where, remembers), memory, carry.memory)
    )


def remembered_as(fresh: PyTree, leaves: list[AnyArray], name: str) -> PyTree:
    """An earlier memory's leaves in the structure of a fresh one; with none, the fresh one."""
    blanks, structure = jax.tree.flatten(fresh)
    if not leaves or not blanks:
        return fresh
    if (found := list(map(jnp.shape, leaves))) != (wanted := list(map(jnp.shape, blanks))):
        raise ValueError(
            f"`{name}` holds arrays of shapes {found}, but this filter remembers {wanted}. Go on "
            "with the filter that made it, or set it to None to start the memory anew."
        )
    pairs = zip(leaves, blanks, strict=True)
    return structure.unflatten(jnp.asarray(x, jnp.result_type(like)) for x, like in pairs)
