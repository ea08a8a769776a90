"""The LETKF, with no matrix root.

A variable with anomalies `a` has its own `G = I + Y W Yᵀ / n`, for its weights `W`. Its anomalies
become `G^(−1/2) a`, and its mean moves by `(Y W δ / n) · G⁻¹ a`. A block of close variables shares
the columns of `Y`, so a product with all their `G`s is two dense products and the weights between.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ....base.types import PyTree, Scalar
from ....numerics.ensembles import Members, variance
from ....numerics.fusion import once
from ....numerics.lanes.rare import rarely
from ....numerics.roots import nonzero
from ...localization.blocks.loops import with_open_loops
from ...localization.blocks.sweep import Partition
from ...localization.blocks.tiles import Blocked, Blocks, Tile
from ...localization.blocks.widths import tile_widths
from ...localization.taper import Taper
from ..evidence import Evidence, Update
from ..gain import transform_increment
from .series import MOST, Accuracy, root_and_inverse
from .stiff import Solved, stable_increments

_FEW_VARIABLES = 1024
_MOST_IN_FLOAT32 = 200.0  # rounding errors grow with it
_TILE = 64  # observations
_ROUNDING = 1.001  # of a bound in float32

PerVariable = Float[Array, "batch size"]


class Observations(NamedTuple):
    """`Y`'s columns as directions and sizes, so that no product of them leaves float32's range.

    `Y W Yᵀ / n` weighs the directions by `W strengths`, and `Y W δ / n` by `W pulls`.
    """

    directions: Float[Array, "p members"]
    strengths: Float[Array, " p"]
    pulls: Float[Array, " p"]


class Problem(NamedTuple):
    """`G − I` for each variable of a batch.

    Attributes:
        bounds: On its eigenvalues.
        pulls: `Y W δ / n`.
        operator: Its arrays, from a factor for each variable.
        multiply: Its product with vectors, from these arrays.
    """

    bounds: PerVariable
    pulls: Blocked
    operator: Callable[[PerVariable], PyTree]
    multiply: Callable[[PyTree, Blocked], Blocked]


def local_transform(evidence: Evidence, taper: Taper) -> Update:
    """The log-likelihood is the sum of each observation's marginal one."""
    _, predicted, innovation, _ = evidence
    increment = with_open_loops(_increment, taper.partition, evidence._replace(whitening=None))
    totals = 1 + variance(predicted)
    return Update(increment, jnp.sum(innovation**2 / totals + jnp.log(totals)))


def _accuracy(size: int, is_differentiated: bool) -> Accuracy:
    """Tolerances are relative to a variable's spread. A small state can afford more digits."""
    if jnp.result_type(float) == jnp.float32:
        return Accuracy(1e-5, _MOST_IN_FLOAT32, False, is_differentiated)
    if size <= _FEW_VARIABLES:
        return Accuracy(1e-12, MOST, False, is_differentiated)
    return Accuracy(1e-8, MOST, not is_differentiated, is_differentiated)


def _increment(is_differentiated: bool, partition: Partition, evidence: Evidence) -> Members:
    anomalies, predicted, innovation, _ = evidence
    members, size = anomalies.shape
    lengths = nonzero(jnp.linalg.norm(lax.stop_gradient(predicted), axis=0))
    shares = lengths / (members - 1)
    rows = once(Observations((predicted / lengths[None]).T, shares * lengths, shares * innovation))
    table = jnp.vstack([innovation, predicted]).T

    def for_globals(own: Members) -> Members:
        return transform_increment(evidence._replace(anomalies=own))

    widths = tile_widths(partition.blocks.sizes, members, few=is_differentiated)
    work = functools.partial(_batch, _accuracy(size, is_differentiated), widths)
    return partition.sweep(work, for_globals, (rows, table), anomalies, widths)


def _batch(
    accuracy: Accuracy,
    widths: list[float],
    blocks: Blocks,
    own: Blocked,
    shared: tuple[Observations, Array],
) -> Blocked:
    """Take the narrowest tile that holds the batch's observations."""
    rows, table = shared

    def solve(width: float) -> Solved:
        if width == 0:
            return jnp.zeros_like(own), jnp.zeros(blocks.shape, bool)
        if width == jnp.inf:
            return _solved(_formed(blocks, rows, accuracy), own, accuracy)
        return _solved(_factored(blocks.tile(0, int(width)), rows, accuracy), own, accuracy)

    def mended() -> Blocked:
        return stable_increments(blocks, table, own, solved, accuracy.is_differentiated)

    branch = sum(jnp.int32(blocks.count > width) for width in widths[:-1])
    solved = lax.switch(branch, [functools.partial(solve, width) for width in widths])
    return rarely(jnp.any(solved[1]), mended, solved[0])


def _factored(tile: Tile, rows: Observations, accuracy: Accuracy) -> Problem:
    """`G` is never formed. The bound is the Frobenius norm, from the directions' products."""
    directions, strengths, pulls = map(tile.take, rows)
    across, weights = once((directions.mT, tile.weights()))
    scaled = weights * strengths[:, :, None]
    rough = jnp.float32 if accuracy.mixed else float
    left, right, capped = (
        lax.stop_gradient(x).astype(rough)
        for x in (directions, across, jnp.minimum(scaled, 2 * MOST))
    )
    squares = jnp.sum(capped * ((left @ right) ** 2 @ capped), axis=1)
    return Problem(
        _ROUNDING * jnp.sqrt(squares).astype(float),
        (across * pulls[:, None]) @ weights,
        lambda factors: (across, scaled * factors[:, None], directions),
        lambda parts, vectors: parts[0] @ (parts[1] * (parts[2] @ vectors)),
    )


def _formed(blocks: Blocks, rows: Observations, accuracy: Accuracy) -> Problem:
    """With many times more observations than members it is cheaper to form `G`, tile by tile."""
    (batch, size), members = blocks.shape, rows.directions.shape[1]

    def add(tile: Tile, sums: tuple[Blocked, Blocked]) -> tuple[Blocked, Blocked]:
        directions, strengths, pulls = map(tile.take, rows)
        across, weights = once((directions.mT, tile.weights()))
        outer = (across[:, :, None] * across[:, None]).reshape(batch, members**2, -1)
        more = outer @ (weights * strengths[:, :, None]), (across * pulls[:, None]) @ weights
        return sums[0] + more[0], sums[1] + more[1]

    nothing = jnp.zeros((batch, members**2, size)), jnp.zeros((batch, members, size))
    flat, pulls = blocks.fold(add, nothing, _TILE, accuracy.is_differentiated)
    matrices = flat.reshape(batch, members, members, size)
    return Problem(
        _ROUNDING * jnp.linalg.norm(lax.stop_gradient(flat), axis=1),
        pulls,
        lambda factors: matrices * factors[:, None, None],
        lambda matrices, vectors: jnp.sum(matrices * vectors[:, :, None], axis=1),
    )


def _solved(problem: Problem, own: Blocked, accuracy: Accuracy) -> Solved:
    stiff = problem.bounds > accuracy.most
    bound = jnp.max(jnp.where(stiff, 0, problem.bounds))
    scale = 1.0
    if accuracy.mixed:
        scale = nonzero(jnp.max(jnp.abs(own), axis=1, keepdims=True))

    def operator(factor: Scalar) -> PyTree:
        return problem.operator(jnp.where(stiff, 0, factor))

    change, inverse = root_and_inverse(operator, problem.multiply, own / scale, bound, accuracy)
    # What no observation reaches stays exactly as it is.
    change -= lax.stop_gradient(jnp.where(problem.bounds[:, None] == 0, change, 0))
    return scale * (change + jnp.sum(problem.pulls * inverse, axis=1, keepdims=True)), stiff
