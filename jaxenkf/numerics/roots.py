"""Symmetric matrix roots whose derivatives are finite at repeated eigenvalues."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .solves import Square, diagonal

_MOST_ITERATIONS = 60


def _sylvester(root: Square, change: Square) -> Square:
    """Solve `root X + X root = change`: the derivative of a square root, zero on its kernel."""
    values, vectors = jnp.linalg.eigh(lax.stop_gradient(root))
    sums = values[:, None] + values[None]
    weights = jnp.where(sums > jnp.finfo(root.dtype).eps * len(root) * sums.max(), 1 / sums, 0)

    def solve(_: Callable[[Square], Square], right: Square) -> Square:
        return vectors @ (weights * (vectors.T @ right @ vectors)) @ vectors.T

    return lax.custom_linear_solve(lambda x: root @ x + x @ root, change, solve, symmetric=True)


@jax.custom_jvp
def inverse_root(matrix: Square) -> Square:
    """`matrix^(−1/2)`, for a symmetric matrix with no eigenvalue below 1.

    The scaled Newton–Schulz iteration of Chen and Chow (2014) uses only products. The lower bound
    on the spectrum says how to scale each step and when the result is exact to rounding.
    """
    if len(matrix) == 1:
        return lax.rsqrt(matrix)
    identity = jnp.eye(len(matrix))
    largest = 1 + jnp.sqrt(jnp.sum((matrix - identity) ** 2))
    tolerance = 4 * jnp.finfo(matrix.dtype).eps

    def correction(low: Float[Array, ""], product: Square) -> tuple[Float[Array, ""], Square]:
        scale = jnp.sqrt(3 / (1 + low + low**2))
        low = scale * low * (3 - (scale * low) ** 2) / 2
        return low, scale * (3 * identity - scale**2 * product) / 2

    def iterate(state: tuple) -> tuple:
        count, low, root, inverse, step = state
        root = root @ step
        low, step = correction(low, inverse @ root)
        return count + 1, low, root, step @ inverse, step

    def unfinished(state: tuple) -> Array:
        return (state[0] < _MOST_ITERATIONS) & (1 - state[1] > tolerance)

    low, step = correction(lax.rsqrt(largest), matrix / largest)
    first = (jnp.int32(0), low, matrix / largest, step, step)
    return lax.while_loop(unfinished, iterate, first)[3] * lax.rsqrt(largest)


@inverse_root.defjvp
def _(primals: tuple[Square], tangents: tuple[Square]) -> tuple[Square, Square]:
    with jax.default_matmul_precision("highest"):
        root = inverse_root(primals[0])
        inverse = root @ root
        return root, _sylvester(root, -inverse @ tangents[0] @ inverse)


@jax.custom_jvp
def semidefinite_root(matrix: Square) -> Square:
    """`matrix^(1/2)`, where eigenvalues within rounding of zero count as zero; NaN if negative."""
    values, vectors = jnp.linalg.eigh(matrix)
    rounding = 4 * len(matrix) * jnp.finfo(matrix.dtype).eps * jnp.abs(values).max()
    values = jnp.where(jnp.abs(values) <= rounding, 0, values)
    return (vectors * jnp.sqrt(values)[None]) @ vectors.T


@semidefinite_root.defjvp
def _(primals: tuple[Square], tangents: tuple[Square]) -> tuple[Square, Square]:
    with jax.default_matmul_precision("highest"):
        root = semidefinite_root(primals[0])
        return root, _sylvester(root, (tangents[0] + tangents[0].T) / 2)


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
