"""Symmetric matrix roots whose derivatives are finite at repeated eigenvalues."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..base.types import Scalar
from .fusion import once
from .lanes.rare import anywhere_mapped
from .solves import Square, diagonal

Number = TypeVar("Number", float, Array)

_MOST_ITERATIONS = 60
_NARROW = 1.8  # a condition number, up to which one polynomial gives a root to rounding
_POWERS = 4


def _root_change(root: Square, change: Square, solve: Callable[[Square], Square]) -> Square:
    """The derivative of a square root: the `X` in `root X + X root = change`, found by `solve`."""
    return lax.custom_linear_solve(
        lambda x: root @ x + x @ root, change, lambda _, right: solve(right), symmetric=True
    )


def largest_eigenvalue_bound(matrix: Square) -> Scalar:
    return 1 + jnp.sqrt(jnp.sum((matrix - jnp.eye(len(matrix))) ** 2))


def newton_schulz(low: Scalar, square: Square, floor: float = 0.0) -> tuple[Scalar, Square, Scalar]:
    """For the `square` of a matrix with eigenvalues from `low` to 1, a factor that lifts them.

    It is scaled as in Chen and Chow (2014). The new `low` says when they are 1 to rounding.
    The scale is chosen as if no eigenvalue were below `floor`.
    """
    assumed = jnp.maximum(low, floor) if floor else low
    scale = jnp.sqrt(3 / (1 + assumed + assumed**2))
    low = scale * low * (3 - (scale * low) ** 2) / 2
    return low, scale * (3 * jnp.eye(len(square)) - scale**2 * square) / 2, scale


def unfinished(state: tuple) -> Array:
    count, low = state[:2]
    return (count < _MOST_ITERATIONS) & (1 - low > 4 * jnp.finfo(low.dtype).eps)


@functools.cache
def _near_one(degree: int) -> list[float]:
    """The coefficients of `(1 + y)^(−1/2)`, for `y` from 0, where it is exact, to `_NARROW − 1`."""
    slope = np.polynomial.Chebyshev.interpolate(
        lambda y: -1 / (1 + y + np.sqrt(1 + y)), degree - 1, [0, _NARROW - 1]
    )
    return [1.0, *slope.convert(kind=np.polynomial.Polynomial).coef.tolist()]


def _narrow_root(matrix: Square) -> Square:
    """For eigenvalues from 1 to `_NARROW`, in the order of Paterson and Stockmeyer (1973)."""
    *coefficients, highest = _near_one(16 if matrix.dtype == jnp.float64 else 8)
    powers = [jnp.eye(len(matrix)), once(matrix - jnp.eye(len(matrix)))]
    while len(powers) <= _POWERS:
        powers.append(powers[-1] @ powers[1])
    total = highest * powers[-1]
    for start in reversed(range(0, len(coefficients), _POWERS)):
        total += sum(coefficients[start + k] * powers[k] for k in reversed(range(_POWERS)))
        total = total @ powers[-1] if start else total
    return total


@jax.custom_jvp
def inverse_root(matrix: Square) -> Square:
    """`matrix^(−1/2)`, for a symmetric matrix with no eigenvalue below 1, by products alone.

    Newton–Schulz steps narrow the spectrum, if it is too wide for one polynomial.
    """
    if len(matrix) == 1:
        return lax.rsqrt(matrix)

    def is_wide(state: tuple) -> Array:
        return (state[0] < _MOST_ITERATIONS) & (state[1] < _NARROW**-0.5)

    def narrow(state: tuple) -> tuple:
        count, low, root, inverse, square = state
        lifted, step, _ = newton_schulz(low, low**2 * square)
        step *= low / lifted  # which keeps the least eigenvalue at 1
        root, inverse = root @ step, step @ inverse
        return count + 1, lifted, root, inverse, inverse @ root

    low = lax.rsqrt(largest_eigenvalue_bound(matrix))
    first = (jnp.int32(0), low, matrix, jnp.eye(len(matrix)), matrix)
    count, _, _, inverse, square = lax.while_loop(is_wide, narrow, first)
    rest = _narrow_root(square)
    return lax.cond(anywhere_mapped(count > 0), lambda: rest @ inverse, lambda: rest)


@inverse_root.defjvp
def _(primals: tuple[Square], tangents: tuple[Square]) -> tuple[Square, Square]:
    """The same iteration takes `[[root, right], [0, −root]]` to `[[I, 2 X], [0, −I]]`."""

    def iterate(state: tuple) -> tuple:
        count, low, block, corner = state
        low, step, scale = newton_schulz(low, block @ block)
        product = block @ corner
        corner = corner @ step - scale**3 / 2 * block @ (product - product.T)
        return count + 1, low, block @ step, corner

    def solve(right: Square) -> Square:
        first = (jnp.int32(0), low, root, (right + right.T) / 4)
        return lax.while_loop(unfinished, iterate, first)[3]

    with jax.default_matmul_precision("highest"):
        root, low = inverse_root(primals[0]), lax.rsqrt(largest_eigenvalue_bound(primals[0]))
        inverse = root @ root
        return root, _root_change(root, -inverse @ tangents[0] @ inverse, solve)


def negative_allowance(size: int, largest: Number, eps: float) -> Number:
    """How far rounding, in this precision or in float32, can put a zero eigenvalue below zero."""
    single = float(np.finfo(np.float32).eps)
    return 4 * size * eps * largest + 8 * single * (largest + size**0.5)


@jax.custom_jvp
def semidefinite_root(matrix: Square) -> Square:
    """The root of a correlation matrix. Eigenvalues within rounding of zero count as zero.

    It is NaN if one is negative. `eigh` finds each only to the rounding of the largest, so they are
    measured again along their vectors.
    """
    vectors = jnp.linalg.eigh(matrix)[1]
    values = jnp.sum(vectors * jnp.matmul(matrix, vectors, precision="highest"), axis=0)
    size, eps = len(matrix), float(jnp.finfo(matrix.dtype).eps)
    lowest = -negative_allowance(size, values.max(), eps)
    values = jnp.where((lowest <= values) & (values <= 16 * eps * size**0.5), 0, values)
    return (vectors * jnp.sqrt(values)[None]) @ vectors.T


@semidefinite_root.defjvp
def _(primals: tuple[Square], tangents: tuple[Square]) -> tuple[Square, Square]:
    """It is zero on the kernel, where there is none."""

    def solve(right: Square) -> Square:
        values, vectors = jnp.linalg.eigh(root)
        sums = values[:, None] + values[None]
        weights = jnp.where(sums > jnp.finfo(root.dtype).eps * len(root) * sums.max(), 1 / sums, 0)
        return vectors @ (weights * (vectors.T @ right @ vectors)) @ vectors.T

    with jax.default_matmul_precision("highest"):
        root = semidefinite_root(primals[0])
        return root, _root_change(root, (tangents[0] + tangents[0].T) / 2, solve)


def safe_sqrt(value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """A square root whose derivative at zero is zero, not infinite."""
    return jnp.where(value == 0, 0, jnp.sqrt(jnp.where(value == 0, 1, value)))


def nonzero(value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """One in place of zero: a divisor for where the numerator is zero too."""
    return jnp.where(value == 0, 1, value)


def standardize(cov: Square) -> tuple[Float[Array, " n"], Square]:
    """Standard deviations and correlations. Tolerances on the latter do not depend on units."""
    scale = safe_sqrt(diagonal(cov))
    return scale, cov / (nonzero(scale)[:, None] * nonzero(scale)[None])
