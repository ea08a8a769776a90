"""The ensemble adjustment Kalman filter (EAKF) of Anderson (2001): one observation at a time."""

import functools
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ...base.types import Index, Scalar
from ...models.densities import RowLikelihood
from ...numerics.draws import Noise
from ...numerics.ensembles import Members
from ...numerics.loops import repeat_while, with_open_loops
from ..localization.neighbours import Grid, Metric, Points
from ..localization.taper import Taper
from .etkf import SquareRoot
from .interface import Evidence, Predicted, RowData, Update
from .matching import predictor, stand_in
from .stable import Columns, adjust_to_one, serial_pass

_TILE = 128  # variables or observations that are adjusted at once


class EAKF(SquareRoot):
    """The serial ensemble adjustment (Anderson, 2001), in the order of the observations.

    A `likelihood` is matched anew for each observation, so that heavy tails do not overshoot.

    Attributes:
        rotate: Whether to rotate the anomalies at random, keeping the mean and covariance.
    """

    def update(self, evidence: Evidence, noise: Noise, taper: Taper | None) -> Update:
        return serial_update(evidence, taper)

    @property
    def _matches_in_turn(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return type(self).update is EAKF.update

    def _update_by_likelihood(
        self, evidence: Evidence, data: RowData, noise: Noise, taper: Taper | None
    ) -> Update:
        if not self._matches_in_turn:
            return self.update(evidence, noise, taper)
        h = data.likelihood.map(predictor, data.predicted)
        adjust = eqx.Partial(_adjust_to_likelihood, data.likelihood, data.values)
        columns = jnp.arange(len(data.values))
        increment, misfit = _in_turn(adjust, evidence.anomalies, h, columns, taper)
        return Update(increment, misfit + 2 * data.constant)


def _adjust_to_likelihood(
    likelihood: RowLikelihood, values: Array, h: Array, column: Array, targets: Columns
) -> tuple[Columns, Scalar]:
    """An `Adjust` that is given a column's number. Its misfit is −2 times the log-likelihood."""
    found = likelihood.of_column(column, stand_in, values[column], h)
    change, misfit = adjust_to_one(found.predicted, found.innovation, targets)
    return change, misfit - 2 * found.constant


Adjust = Callable[[Float[Array, " members"], Array, Columns], tuple[Columns, Scalar]]
"""Maps one observation's ensemble and value to the increments of some variables, and its misfit."""


def adjust_by_search(
    adjust: Adjust, grid: Grid, metric: Metric, points: Points, joint: Columns, values: Array
) -> tuple[Columns, Float[Array, " p"]]:
    """The localized EAKF for traced positions, whose neighbours are found by a grid search.

    `joint` and `points` hold the observations and then the variables. Returns `joint` after the
    analysis, and each observation's misfit.
    """
    return with_open_loops(
        functools.partial(_adjusted, grid), adjust, metric, points, joint, values
    )


def _adjusted(
    grid: Grid,
    is_differentiated: bool,
    adjust: Adjust,
    metric: Metric,
    points: Points,
    joint: Columns,
    values: Array,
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
    return _in_turn(adjust_to_one, anomalies, predicted, innovation, taper)


def _in_turn(
    adjust: Adjust, anomalies: Members, predicted: Predicted, values: Array, taper: Taper | None
) -> Update:
    joint = jnp.concatenate([predicted.T, anomalies.T])
    if taper is None or (grid := taper.grid) is None:
        joint, misfits = _adjust_by_lists(adjust, taper, joint, values)
    else:
        points = jnp.concatenate([taper.points("observation"), taper.points("state")], axis=-1)
        joint, misfits = adjust_by_search(adjust, grid, taper.metric, points, joint, values)
    return Update(joint[len(values) :].T - anomalies, jnp.sum(misfits))


def _adjust_by_lists(
    adjust: Adjust, taper: Taper | None, joint: Columns, values: Array
) -> tuple[Columns, Float[Array, " p"]]:
    """The localized EAKF, with a list of neighbours for each observation."""

    def step(joint: Columns, row: tuple) -> tuple[Columns, Scalar]:
        number, observation, near, weight = row
        change, misfit = adjust(joint[number], observation, joint if near is None else joint[near])
        change = weight[:, None] * change
        return joint + change if near is None else joint.at[near].add(change), misfit

    size = len(values)
    return lax.scan(step, joint, (jnp.arange(size), values, *_joint_neighbours(taper, size)))


def _joint_neighbours(
    taper: Taper | None, size: int
) -> tuple[Int[Array, "p width"] | None, Float[Array, "p width"]]:
    if taper is None:
        return None, jnp.ones((size, 1))
    observed, state = (taper.neighbours("observation", to) for to in ("observation", "state"))
    weights = jnp.hstack([observed.weights, state.weights])
    if observed.indices is None or state.indices is None:
        return None, weights
    return jnp.hstack([observed.indices, size + state.indices]), weights
