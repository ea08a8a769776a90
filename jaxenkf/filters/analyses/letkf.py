"""The LETKF, with no matrix root.

A variable with anomalies `a` has its own `G = I + Y W Yᵀ / n`, for its weights `W`. Its anomalies
become `G^(−1/2) a`, and its mean moves by `(Y W δ / n) · G⁻¹ a`. A narrow spectrum takes a series
(`local_solve.py`), a wide one the direct solve (`tridiagonal.py`), and a stiff one the stable path.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._jax.hints import anywhere_mapped, guarded_cond, sequential_vmap
from ..._jax.paths import paths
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
    PerVariable,
    Sums,
    factored,
    formed,
    observations_of,
    pays_to_form,
    root_and_inverse,
    sums_of,
)
from .stable import stable_increment
from .tridiagonal import solve_directly

_TILE = 256  # observations
_FEW_VARIABLES = 1024
_ONLY_DIRECT = 64  # members, up to which an accelerator tries no series
_WORTH_A_TURN = 2048  # entries of all `G`; smaller problems gain from being mapped together


Solved = tuple[Blocked, Bool[Array, "batch size"]]
"""Increments, and the variables that are too ill-conditioned for them to count."""
Estimate = tuple[Blocked, PerVariable]
"""Increments, and a bound on the eigenvalues of each variable's `G − I`."""
Shared = tuple[Observations, Float[Array, "p columns"]]
Stacks = Float[Array, "width columns size"]
"""For each variable, its tapered observations: the innovation, and then the predictions."""


def _if_any(flags: Array, rare: Callable[[], Blocked], usual: Blocked, shared: bool) -> Blocked:
    """A derivative must share the choice under `vmap`: JAX cannot reverse a mapped branch."""
    needed = jnp.any(flags)
    return guarded_cond(anywhere_mapped(needed) if shared else needed, rare, usual)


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

    def solve(number: Array) -> Array:
        stacks = _stacks(blocks.of(number[None]), rows, is_differentiated)
        stable = jax.vmap(one, -1, -1)(anomalies[number], stacks)
        return jnp.where(stiff[number][None], stable, increments[number])

    def if_stiff(number: Array) -> Array:
        return _if_any(stiff[number], lambda: solve(number), increments[number], is_differentiated)

    numbers = jnp.arange(len(stiff))
    if paths().batched:
        return jax.vmap(solve)(numbers)
    return lax.map(solve if len(stiff) == 1 else if_stiff, numbers)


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
    anomalies, predicted, innovation, _ = evidence

    def for_globals(own: Members) -> Members:
        return global_transform(Evidence(own, predicted, innovation)).increment

    increment = with_open_loops(_increment, taper.partition, evidence._replace(whitening=None))
    increment = taper.partition.with_globals(increment, for_globals, anomalies)
    totals = 1 + variance(predicted)
    return Update(increment, jnp.sum(innovation**2 / totals + jnp.log(totals)))


def _accuracy(members: int, size: int, is_differentiated: bool) -> Accuracy:
    """Tolerances are relative to a variable's spread. A small state can afford more digits.

    Rounding errors grow with the largest eigenvalue `κ`. A series costs `members √κ`, and the
    direct solve `members³`.
    """
    if jnp.result_type(float) == jnp.float32:
        accuracy = Accuracy(2e-6, 200.0, 200.0, False, is_differentiated)
    elif size <= _FEW_VARIABLES:
        accuracy = Accuracy(4e-13, 1e3, 1e3, False, is_differentiated)
    else:
        most = 1e3 if is_differentiated else min(10 * members * max(1, members / 40) ** 3, 1e4)
        accuracy = Accuracy(4e-9, most, 1e6, not is_differentiated, is_differentiated)
    if paths().batched and members <= _ONLY_DIRECT:
        return accuracy._replace(most=0.0)
    return accuracy


def _increment(is_differentiated: bool, partition: Partition, evidence: Evidence) -> Members:
    anomalies, predicted, innovation, _ = evidence
    (members, size), sizes = anomalies.shape, partition.blocks.sizes
    shared = observations_of(predicted, innovation), jnp.vstack([innovation, predicted]).T
    accuracy = _accuracy(members, size, is_differentiated)
    widths = tile_widths(sizes, members, few=is_differentiated or paths().batched)
    forms = not accuracy.most or pays_to_form(members, sizes.usual)
    work = functools.partial(_batch, accuracy, widths, forms)
    rows = members**2 // 4 if forms else members

    def swept(partition: Partition, shared: Shared, anomalies: Members) -> Members:
        return partition.sweep(work, None, shared, anomalies, widths, rows)

    # Under `vmap` a CPU takes the problems in turn: each stays in cache, with its own series.
    in_turn = not (is_differentiated or paths().batched) and size * members**2 >= _WORTH_A_TURN
    return (sequential_vmap(swept) if in_turn else swept)(partition, shared, anomalies)


def _batch(
    accuracy: Accuracy,
    widths: list[float],
    forms: bool,
    blocks: Blocks,
    own: Blocked,
    shared: Shared,
) -> Blocked:
    """Take the narrowest tile that holds the batch's observations."""
    (rows, table), is_differentiated = shared, accuracy.is_differentiated

    def by_width(function: Callable[[float], Tree], widths: list[float]) -> Tree:
        wider = [anywhere_mapped(jnp.asarray(blocks.count > width)) for width in widths[:-1]]
        branches = [functools.partial(function, width) for width in widths]
        return lax.switch(sum(map(jnp.int32, wider)), branches)

    def summed(width: float) -> Sums:
        return sums_of(blocks, rows, width, is_differentiated)

    def by_series(width: float) -> Estimate:
        if width == 0:
            return jnp.zeros_like(own), jnp.zeros(blocks.shape)
        if width == jnp.inf:
            return _by_series(formed(summed(width)), own, accuracy)
        return _by_series(factored(blocks.tile(0, int(width)), rows, accuracy), own, accuracy)

    def from_sums() -> Estimate:
        system = formed(by_width(summed, [width for width in widths if width]))
        if not accuracy.most:
            return _directly(system, own, accuracy), system.bounds
        return _or_directly(_by_series(system, own, accuracy), lambda: system, own, accuracy)

    if not forms:
        series = by_width(by_series, widths)
        increments, bounds = _or_directly(series, lambda: formed(summed(jnp.inf)), own, accuracy)
    else:
        choices = [0] * (0 in widths and not paths().batched) + [jnp.inf]
        increments, bounds = by_width(lambda x: from_sums() if x else by_series(0), choices)
    stiff = bounds > accuracy.stiff

    def mended() -> Blocked:
        return stable_increments(blocks, table, own, (increments, stiff), is_differentiated)

    return _if_any(stiff, mended, increments, is_differentiated)


def _is_too_wide(bounds: PerVariable, accuracy: Accuracy) -> Bool[Array, ""]:
    """Whether a batch needs the direct solve."""
    return jnp.any((bounds > accuracy.most) & (bounds <= accuracy.stiff))


def _by_series(system: LocalSystem, own: Blocked, accuracy: Accuracy) -> Estimate:
    """A batch that is too wide gets the shortest series, whose result is not used."""
    skipped = (system.bounds > accuracy.most) | _is_too_wide(system.bounds, accuracy)
    bound = jnp.max(jnp.where(skipped, 0, system.bounds))
    scale = _largest(own) if accuracy.mixed else 1.0

    def operator(factor: Scalar) -> PyTree:
        return system.operator(jnp.where(skipped, 0, factor))

    solved = root_and_inverse(operator, system.multiply, own / scale, bound, accuracy)
    return scale * _combined(system, *solved), system.bounds


def _or_directly(
    series: Estimate, system: Callable[[], LocalSystem], own: Blocked, accuracy: Accuracy
) -> Estimate:
    increments, bounds = series
    if accuracy.most >= accuracy.stiff:
        return series
    needed = _is_too_wide(bounds, accuracy)

    def direct() -> Blocked:
        return jnp.where(needed, _directly(system(), own, accuracy), increments)

    return _if_any(needed, direct, increments, accuracy.is_differentiated), bounds


def _directly(system: LocalSystem, own: Blocked, accuracy: Accuracy) -> Blocked:
    """Of a `formed` system. The margin covers a bound that was found in another way."""
    matrices = system.operator(jnp.where(system.bounds > 2 * accuracy.stiff, 0.0, 1.0))
    scale, limits = _largest(own), (accuracy.tolerance, accuracy.stiff)
    solved = solve_directly(matrices, own / scale, *limits, accuracy.is_differentiated)
    return scale * _combined(system, *solved)


def _largest(own: Blocked) -> Blocked:
    """A unit for each variable, in which no square leaves float32's range."""
    return nonzero(jnp.max(jnp.abs(lax.stop_gradient(own)), axis=1, keepdims=True))


def _combined(system: LocalSystem, change: Blocked, inverse: Blocked) -> Blocked:
    """The increment. What no observation reaches stays exactly as it is."""
    change -= lax.stop_gradient(jnp.where(system.bounds[:, None] == 0, change, 0))
    return change + jnp.sum(system.pulls * inverse, axis=1, keepdims=True)
