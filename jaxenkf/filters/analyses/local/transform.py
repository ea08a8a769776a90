"""The LETKF, with no matrix root.

A variable with anomalies `a` has its own `G = I + Y W Yᵀ / n`, for its weights `W`. Its anomalies
become `G^(−1/2) a`, and its mean moves by `(Y W δ / n) · G⁻¹ a`.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ....base.types import PyTree, Scalar, Tree
from ....numerics.ensembles import Members, variance
from ....numerics.lanes.rare import rarely
from ....numerics.roots import nonzero
from ...localization.blocks.loops import with_open_loops
from ...localization.blocks.sweep import Partition
from ...localization.blocks.tiles import Blocked, Blocks
from ...localization.blocks.widths import tile_widths
from ...localization.taper import Taper
from ..evidence import Evidence, Update
from ..gain import transform_increment
from .operators import (
    Observations,
    Problem,
    Sums,
    factored,
    formed,
    observations_of,
    pays_to_form,
    sums_of,
)
from .series import Accuracy, root_and_inverse
from .stiff import Solved, stable_increments

_FEW_VARIABLES = 1024


def local_transform(evidence: Evidence, taper: Taper) -> Update:
    """The log-likelihood is the sum of each observation's marginal one."""
    _, predicted, innovation, _ = evidence
    increment = with_open_loops(_increment, taper.partition, evidence._replace(whitening=None))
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


def _increment(is_differentiated: bool, partition: Partition, evidence: Evidence) -> Members:
    anomalies, predicted, innovation, _ = evidence
    (members, size), sizes = anomalies.shape, partition.blocks.sizes
    shared = observations_of(predicted, innovation), jnp.vstack([innovation, predicted]).T

    def for_globals(own: Members) -> Members:
        return transform_increment(evidence._replace(anomalies=own))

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
    return rarely(jnp.any(solved[1]), mended, solved[0])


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
