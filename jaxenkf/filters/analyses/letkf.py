"""The LETKF, with no matrix root.

A variable with anomalies `a` has its own `G = I + Y W Yᵀ / n`, for its weights `W`. Its anomalies
become `G^(−1/2) a`, and its mean moves by `(Y W δ / n) · G⁻¹ a`.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._jax.hints import guarded_cond
from ...base.types import PyTree, Scalar, Tree
from ...numerics.ensembles import Members, variance
from ...numerics.loops import with_open_loops
from ...numerics.roots import nonzero, safe_sqrt
from ..localization.blocks import Blocked, Blocks, Partition, Tile, tile_widths
from ..localization.taper import Taper
from .interface import Evidence, Update
from .local_solve import (
    Accuracy,
    LocalSystem,
    Observations,
    Sums,
    factored,
    formed,
    observations_of,
    pays_to_form,
    root_and_inverse,
    sums_of,
)
from .stable import stable_increment

_TILE = 256  # observations
_FEW_VARIABLES = 1024


Solved = tuple[Blocked, Bool[Array, "batch size"]]
"""Increments, and the variables that are too ill-conditioned for them to count."""
Stacks = Float[Array, "width columns size"]
"""For each variable, its tapered observations: the innovation, and then the predictions."""


def stable_increments(
    blocks: Blocks,
    rows: Float[Array, "p columns"],
    anomalies: Blocked,
    solved: Solved,
    is_differentiated: bool,
) -> Blocked:
    """The increments, with those of the stiff variables by the stable path."""
    increments, stiff = solved

    def one(own: Float[Array, " members"], near: Float[Array, "width columns"]) -> Array:
        return stable_increment(Evidence(own[:, None], near[:, 1:].T, near[:, 0]))[:, 0]

    def mended(number: Array) -> Array:
        block, usual = blocks.of(number[None]), increments[number]

        def solve() -> Array:
            stacks = _stacks(block, rows, is_differentiated)
            stable = jax.vmap(one, -1, -1)(anomalies[number], stacks)
            return jnp.where(stiff[number][None], stable, usual)

        return solve() if len(stiff) == 1 else guarded_cond(jnp.any(stiff[number]), solve, usual)

    return lax.map(mended, jnp.arange(len(stiff)))


def _stacks(block: Blocks, rows: Float[Array, "p columns"], is_differentiated: bool) -> Stacks:
    """Where the number of neighbours has no useful limit, they are rotated into a few rows."""

    def tapered(tile: Tile) -> Stacks:
        return tile.take(rows)[0][:, :, None] * safe_sqrt(tile.weights())[0][:, None]

    def absorb(tile: Tile, triangles: Stacks) -> Stacks:
        tall = jnp.moveaxis(jnp.concatenate([triangles, tapered(tile)]), -1, 0)
        return jnp.moveaxis(lax.map(_triangle, tall), 0, -1)

    # The rotation has no derivative, since the predictions sum to zero.
    if is_differentiated or block.sizes.most <= 2 * _TILE:
        return tapered(block.tile(0, block.sizes.most))
    columns = rows.shape[1]
    return block.fold(absorb, jnp.zeros((columns, columns, block.shape[1])), _TILE, False)


def _triangle(rows: Float[Array, "tall columns"]) -> Float[Array, "columns columns"]:
    """The largest rows go first and the innovation last, which keeps the small rows' digits."""
    largest_first = jnp.argsort(-jnp.max(jnp.abs(rows[:, 1:]), axis=1))
    return jnp.roll(jnp.linalg.qr(jnp.roll(rows[largest_first], -1, 1), mode="r"), 1, 1)


Transform = Callable[[Evidence], Update]


def local_transform(evidence: Evidence, taper: Taper, global_transform: Transform) -> Update:
    """The log-likelihood is the sum of each observation's marginal one.

    Variables that have no position get the `global_transform`.
    """
    _, predicted, innovation, _ = evidence
    local = functools.partial(_increment, global_transform)
    increment = with_open_loops(local, taper.partition, evidence._replace(whitening=None))
    totals = 1 + variance(predicted)
    return Update(increment, jnp.sum(innovation**2 / totals + jnp.log(totals)))


def _accuracy(size: int, is_differentiated: bool) -> Accuracy:
    """Tolerances are relative to a variable's spread. A small state can afford more digits.

    Rounding errors grow with the largest eigenvalue, and so do a derivative's loops.
    """
    if jnp.result_type(float) == jnp.float32:
        return Accuracy(2e-6, 200.0, False, is_differentiated)
    if size <= _FEW_VARIABLES:
        return Accuracy(4e-13, 1e3, False, is_differentiated)
    return (
        Accuracy(4e-9, 1e3, False, True) if is_differentiated else Accuracy(4e-9, 1e4, True, False)
    )


def _increment(
    global_transform: Transform, is_differentiated: bool, partition: Partition, evidence: Evidence
) -> Members:
    anomalies, predicted, innovation, _ = evidence
    (members, size), sizes = anomalies.shape, partition.blocks.sizes
    shared = observations_of(predicted, innovation), jnp.vstack([innovation, predicted]).T

    def for_globals(own: Members) -> Members:
        return global_transform(evidence._replace(anomalies=own)).increment

    widths = tile_widths(sizes, members, few=is_differentiated)
    forms = pays_to_form(members, sizes.usual) and not is_differentiated
    work = functools.partial(_batch, _accuracy(size, is_differentiated), widths, forms)
    rows = members**2 // 4 if forms else members
    return partition.sweep(work, for_globals, shared, anomalies, widths, rows)


def _batch(
    accuracy: Accuracy,
    widths: list[float],
    forms: bool,
    blocks: Blocks,
    own: Blocked,
    shared: tuple[Observations, Array],
) -> Blocked:
    """Take the narrowest tile that holds the batch's observations."""
    rows, table = shared

    def by_width(function: Callable[[float], Tree], widths: list[float]) -> Tree:
        branch = sum(jnp.int32(blocks.count > width) for width in widths[:-1])
        return lax.switch(branch, [functools.partial(function, width) for width in widths])

    def summed(width: float) -> Sums:
        return sums_of(blocks, rows, width, accuracy.is_differentiated)

    def solve(width: float) -> Solved:
        if width == 0:
            return jnp.zeros_like(own), jnp.zeros(blocks.shape, bool)
        if width == jnp.inf:
            sums = by_width(summed, [x for x in widths if x]) if forms else summed(width)
            return _solved(formed(sums), own, accuracy)
        return _solved(factored(blocks.tile(0, int(width)), rows, accuracy), own, accuracy)

    def mended() -> Blocked:
        return stable_increments(blocks, table, own, solved, accuracy.is_differentiated)

    solved = by_width(solve, [0] * (0 in widths) + [jnp.inf] if forms else widths)
    return guarded_cond(jnp.any(solved[1]), mended, solved[0])


def _solved(problem: LocalSystem, own: Blocked, accuracy: Accuracy) -> Solved:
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
