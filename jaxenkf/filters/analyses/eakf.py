"""The ensemble adjustment Kalman filter (EAKF) of Anderson (2001): one observation at a time."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ...base.types import Index, Scalar
from ...numerics.draws import Noise
from ...numerics.loops import repeat_while, with_open_loops
from ..localization.neighbours import Grid, Metric, Points
from ..localization.taper import Taper
from .etkf import SquareRoot
from .interface import Evidence, Update
from .stable import Columns, adjust_to_one, serial_pass

_TILE = 128  # variables or observations that are adjusted at once


class EAKF(SquareRoot):
    """The serial ensemble adjustment (Anderson, 2001), in the order of the observations.

    Attributes:
        rotate: Whether to rotate the anomalies at random, keeping the mean and covariance.
    """

    def update(self, evidence: Evidence, noise: Noise, taper: Taper | None) -> Update:
        return serial_update(evidence, taper)


Adjust = Callable[[Float[Array, " members"], Scalar, Columns], tuple[Columns, Scalar]]
"""Maps one observation's ensemble and value to the increments of some variables, and its misfit."""


def adjust_by_search(
    adjust: Adjust, grid: Grid, metric: Metric, points: Points, joint: Columns, values: Array
) -> tuple[Columns, Float[Array, " p"]]:
    """The localized EAKF for traced positions, whose neighbours are found by a grid search.

    `joint` and `points` hold the observations and then the variables. Returns `joint` after the
    analysis, and each observation's misfit.
    """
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
        return repeat_while(move, joint, count, most, is_differentiated), misfit

    return lax.scan(take_in, joint, jnp.arange(len(values)))


def serial_update(evidence: Evidence, taper: Taper | None) -> Update:
    """Assimilate the observations one after another.

    With no taper it is Potter's square-root filter: each step is one reflection of a Householder QR
    factorization of `[[I, 0], [Y, A]]`.
    """
    anomalies, predicted, innovation, _ = evidence
    if taper is None:
        move, narrowing, misfit = serial_pass(evidence, innovation[None])
        return Update(move + narrowing, misfit)
    joint = jnp.concatenate([predicted.T, anomalies.T])
    if (grid := taper.grid) is None:
        joint, misfits = _adjust_by_lists(taper, joint, innovation)
    else:
        points = jnp.concatenate([taper.points("observation"), taper.points("state")], axis=-1)
        joint, misfits = adjust_by_search(
            adjust_to_one, grid, taper.metric, points, joint, innovation
        )
    return Update(joint[len(innovation) :].T - anomalies, jnp.sum(misfits))


def _adjust_by_lists(
    taper: Taper, joint: Columns, values: Float[Array, " p"]
) -> tuple[Columns, Float[Array, " p"]]:
    """The localized EAKF, with a list of neighbours for each observation."""

    def step(joint: Columns, row: tuple) -> tuple[Columns, Scalar]:
        number, observation, near, weight = row
        change, misfit = adjust_to_one(
            joint[number], observation, joint if near is None else joint[near]
        )
        change = weight[:, None] * change
        return joint + change if near is None else joint.at[near].add(change), misfit

    size = len(values)
    return lax.scan(step, joint, (jnp.arange(size), values, *_joint_neighbours(taper, size)))


def _joint_neighbours(
    taper: Taper, size: int
) -> tuple[Int[Array, "p width"] | None, Float[Array, "p width"]]:
    observed, state = (taper.neighbours("observation", to) for to in ("observation", "state"))
    weights = jnp.hstack([observed.weights, state.weights])
    if observed.indices is None or state.indices is None:
        return None, weights
    return jnp.hstack([observed.indices, size + state.indices]), weights
