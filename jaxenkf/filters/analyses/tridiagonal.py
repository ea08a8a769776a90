"""The LETKF's direct local solve: `G^(−1/2) a` and `G⁻¹ a`, at a cost that no spectrum changes.

Householder reflections take `a` to the first axis and `G` to a tridiagonal `T`. Then `T^(−1/2)` is
a sum `Σ wⱼ (T + sⱼ)⁻¹` (Hale, Higham and Trefethen, 2008). Every loop has a fixed length, and the
variables lie on the last axis, where they fill SIMD registers.
"""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._jax.hints import materialize, short_sum

Matrices = Float[Array, "batch members members size"]
Vectors = Float[Array, "batch members size"]
Stacks = Float[Array, "batch members columns size"]

_SMALLEST_CUT = 28  # members; cutting a smaller matrix saves less than it costs to compile


@functools.cache
def quadrature(tolerance: float, most: float) -> tuple[np.ndarray, np.ndarray]:
    """Shifts `s` and weights `w` with `x^(−1/2) = Σ w / (x + s)`, for `x` from 1 to `1 + most`."""
    from scipy.special import ellipj, ellipk

    count = math.ceil(math.log(8 / tolerance) * math.log(16 * (1 + most)) / (2 * math.pi**2))
    parameter = most / (1 + most)
    sn, cn, dn, _ = ellipj((np.arange(count) + 0.5) * ellipk(parameter) / count, parameter)
    shifts, weights = (sn / cn) ** 2, dn / cn**2
    return shifts, weights / np.sum(weights / (1 + shifts))  # exact at 1, for weak observations


class Reduced(NamedTuple):
    """`Qᵀ (G − I) Q`, where `Q` is the product of the reflections `I − v vᵀ`.

    Attributes:
        mirrors: Each `v`.
        diagonal: Its diagonal.
        beside: The first entry of `Qᵀ a`, and then the entries beside the diagonal.
    """

    mirrors: Float[Array, "members batch members size"]
    diagonal: Float[Array, "members batch size"]
    beside: Float[Array, "members batch size"]


def _dot(left: Array, right: Array, axis: int = 1) -> Array:
    return materialize(short_sum(left * right, axis))


def _reduced(matrices: Matrices, vectors: Vectors) -> Reduced:
    """A reflection leaves the rows before it alone, so a large matrix sheds them as it goes."""
    members = vectors.shape[1]
    index, tiny = jnp.arange(members)[None, :, None], jnp.finfo(vectors.dtype).tiny ** 0.5

    def reflect(state: tuple[Matrices, Vectors], k: Array) -> tuple[tuple, Reduced]:
        matrices, column = state
        head, square = lax.dynamic_index_in_dim(column, k, 1, False), _dot(column, column)
        length = jnp.where(head > 0, -1, 1) * jnp.sqrt(square)
        scale = jnp.where(square > tiny, lax.rsqrt(square - head * length), 0)
        length, scale = materialize((length, scale))
        mirror = materialize((column - jnp.where(index == k, length[:, None], 0)) * scale[:, None])
        image = _dot(matrices, mirror[:, :, None])
        image = materialize(image - _dot(image, mirror)[:, None] / 2 * mirror)
        matrices -= mirror[:, :, None] * image[:, None] + image[:, :, None] * mirror[:, None]
        matrices = materialize(matrices)
        row = lax.dynamic_index_in_dim(matrices, k, 1, False)
        found = Reduced(mirror, lax.dynamic_index_in_dim(row, k, 1, False), length)
        return (matrices, jnp.where(index > k, row, 0)), found

    cut = members if members < _SMALLEST_CUT else 2 * members // 5
    (matrices, column), first = lax.scan(reflect, (matrices, vectors), jnp.arange(cut))
    if cut == members:
        return first
    rest = _reduced(matrices[:, cut:, cut:], column[:, cut:])
    rest = rest._replace(mirrors=jnp.pad(rest.mirrors, ((0, 0), (0, 0), (cut, 0), (0, 0))))
    return Reduced(*map(jnp.concatenate, zip(first, rest, strict=True)))


def _reflected_back(reduced: Reduced, stacks: Stacks) -> Stacks:
    """`Q stacks`."""

    def reflect(stacks: Stacks, mirror: Vectors) -> tuple[Stacks, None]:
        return stacks - mirror[:, :, None] * _dot(mirror[:, :, None], stacks)[:, None], None

    return lax.scan(reflect, stacks, reduced.mirrors, reverse=True)[0]


Shifted = Float[Array, "members batch shifts size"]


def _pivots(reduced: Reduced, shifts: np.ndarray) -> Shifted:
    """Of each `T + s`, inverted, when it is eliminated from the last row up."""

    def eliminate(taken: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        inverse = materialize(1 / (row[0][:, None] + (1 + shifts[None, :, None]) - taken))
        return row[1][:, None] ** 2 * inverse, inverse

    batch, size = reduced.diagonal.shape[1:]
    return lax.scan(eliminate, jnp.zeros((batch, len(shifts), size)), reduced[1:], reverse=True)[1]


def _substituted(reduced: Reduced, pivots: Shifted, right: Shifted | None) -> Shifted:
    """`(T + s)⁻¹ right`. By default that is `Qᵀ a`, which has nothing to eliminate."""
    beside, nothing = reduced.beside[:, :, None], jnp.zeros_like(pivots[0])

    def up(taken: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        value = row[1] * (row[2] - taken)
        return row[0] * value, value

    def down(last: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        value = sum(row[2:], -row[0] * row[1] * last)
        return value, value

    if right is None:
        return lax.scan(down, nothing - 1, (beside, pivots))[1]
    right = lax.scan(up, nothing, (beside, pivots, right), reverse=True)[1]
    return lax.scan(down, nothing, (beside, pivots, right))[1]


def solve_directly(
    matrices: Matrices, vectors: Vectors, tolerance: float, most: float, is_differentiated: bool
) -> tuple[Vectors, Vectors]:
    """`(G^(−1/2) − I) vectors` and `G⁻¹ vectors`, for `matrices = G − I` of norm `most` at most."""
    shifts, weights = (np.append(x, 0).astype(vectors.dtype) for x in quadrature(tolerance, most))
    reduced = _reduced(*lax.stop_gradient((matrices, vectors)))
    pivots, weights = _pivots(reduced, shifts), jnp.asarray(weights)[None, None, :, None]
    if not is_differentiated:
        solved = _substituted(reduced, pivots, None)
        both = jnp.stack([_dot(solved, weights, 2), solved[:, :, -1]], 2).swapaxes(0, 1)
        both = _reflected_back(reduced, both)
        return both[:, :, 0] - vectors, both[:, :, 1]

    # The reflections have no derivative where `G` has repeated eigenvalues, but the solves do.
    identity = jnp.eye(vectors.shape[1])[None, :, :, None]
    basis = _reflected_back(reduced, jnp.broadcast_to(identity, matrices.shape))

    def multiply(stacks: Stacks) -> Stacks:
        product = _dot(matrices[:, :, :, None], stacks[:, :, None])
        return product + (1 + shifts[None, None, :, None]) * stacks

    def solve(_: object, right: Stacks) -> Stacks:
        right = _dot(basis[:, :, :, None], materialize(right)[:, :, None]).swapaxes(0, 1)
        solved = _substituted(reduced, pivots, right).swapaxes(0, 1)
        return _dot(basis[:, :, :, None], solved[:, None], 2)

    right = jnp.repeat(vectors[:, :, None], len(shifts), 2)
    solved = lax.custom_linear_solve(multiply, right, solve, symmetric=True)
    return _dot(solved, weights, 2) - vectors, solved[:, :, -1]
