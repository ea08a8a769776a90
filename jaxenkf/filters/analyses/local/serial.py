"""The localized serial adjustment, where observations move or are global and so have no lists."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ....base.types import Index, Scalar
from ...localization.blocks.cells import Grid
from ...localization.blocks.loops import repeat, with_open_loops
from ...localization.weights import Metric, Points

_TILE = 128  # targets

Columns = Float[Array, "n members"]
Adjust = Callable[[Float[Array, " members"], Scalar, Columns], tuple[Columns, Scalar]]
"""From an observation's predictions and value, the change of some targets, and its misfit."""


def adjust_by_search(
    adjust: Adjust, grid: Grid, metric: Metric, points: Points, joint: Columns, values: Array
) -> tuple[Columns, Float[Array, " p"]]:
    """`joint` and `points` hold the observations and then the variables. Misfits come second."""
    work = functools.partial(_adjusted, adjust, grid)
    return with_open_loops(work, metric, points, joint, values)


def _adjusted(
    adjust: Adjust,
    grid: Grid,
    is_differentiated: bool,
    metric: Metric,
    points: Points,
    joint: Columns,
    values: Float[Array, " p"],
) -> tuple[Columns, Float[Array, " p"]]:
    candidates = grid.candidates(grid.around_points(points[..., : len(values)]), points)

    def take_in(joint: Columns, number: Array) -> tuple[Columns, Scalar]:
        own, here, near = joint[number], points[..., number, None], candidates.of(number[None])

        def move(tile: Index, joint: Columns) -> Columns:
            (indices,), (is_real,) = near.tile(tile * _TILE, _TILE)
            weights = jnp.where(is_real, metric.weights(here, points[..., indices]), 0)
            change = adjust(own, values[number], joint[indices])[0]
            return joint.at[indices].add(weights[:, None] * change)

        count, most = -(-near.counts[0] // _TILE), -(-len(joint) // _TILE)
        misfit = adjust(own, values[number], own[None])[1]
        return repeat(move, joint, count, most, is_differentiated), misfit

    return lax.scan(take_in, joint, jnp.arange(len(values)))
