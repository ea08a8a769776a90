"""Symmetric matrix roots whose derivatives are finite at repeated eigenvalues."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .solves import Square, diagonal

Scalar = Float[Array, ""]

_MOST_ITERATIONS = 60


def _root_change(root: Square, change: Square, solve: Callable[[Square], Square]) -> Square:
    """The derivative of a square root: the `X` in `root X + X root = change`, found by `solve`."""
    return lax.custom_linear_solve(
        lambda x: root @ x + x @ root, change, lambda _, right: solve(right), symmetric=True
    )


def _largest_eigenvalue_bound(matrix: Square) -> Scalar:
    return 1 + jnp.sqrt(jnp.sum((matrix - jnp.eye(len(matrix))) ** 2))


def _newton_schulz(low: Scalar, square: Square) -> tuple[Scalar, Square, Scalar]:
    """For the `square` of a matrix with eigenvalues from `low` to 1, a factor that lifts them.

    It is scaled as in Chen and Chow (2014). The new `low` says when they are 1 to rounding.
    """
    scale = jnp.sqrt(3 / (1 + low + low**2))
    low = scale * low * (3 - (scale * low) ** 2) / 2
    return low, scale * (3 * jnp.eye(len(square)) - scale**2 * square) / 2, scale


def _unfinished(state: tuple) -> Array:
    count, low = state[:2]
    return (count < _MOST_ITERATIONS) & (1 - low > 4 * jnp.finfo(low.dtype).eps)


@jax.custom_jvp
def inverse_root(matrix: Square) -> Square:
    """`matrix^(−1/2)`, for a symmetric matrix with no eigenvalue below 1, by products alone."""
    if len(matrix) == 1:
        return lax.rsqrt(matrix)

    def iterate(state: tuple) -> tuple:
        count, low, root, inverse, step = state
        root = root @ step
        low, step, _ = _newton_schulz(low, inverse @ root)
        return count + 1, low, root, step @ inverse, step

    largest = _largest_eigenvalue_bound(matrix)
    low, step, _ = _newton_schulz(lax.rsqrt(largest), matrix / largest)
    first = (jnp.int32(0), low, matrix / largest, step, step)
    return lax.while_loop(_unfinished, iterate, first)[3] * lax.rsqrt(largest)


@inverse_root.defjvp
def _(primals: tuple[Square], tangents: tuple[Square]) -> tuple[Square, Square]:
    """The same iteration takes `[[root, right], [0, −root]]` to `[[I, 2 X], [0, −I]]`."""

    def iterate(state: tuple) -> tuple:
        count, low, block, corner = state
        low, step, scale = _newton_schulz(low, block @ block)
        product = block @ corner
        corner = corner @ step - scale**3 / 2 * block @ (product - product.T)
        return count + 1, low, block @ step, corner

    def solve(right: Square) -> Square:
        first = (jnp.int32(0), low, root, (right + right.T) / 4)
        return lax.while_loop(_unfinished, iterate, first)[3]

    with jax.default_matmul_precision("highest"):
        root, low = inverse_root(primals[0]), lax.rsqrt(_largest_eigenvalue_bound(primals[0]))
        inverse = root @ root
        return root, _root_change(root, -inverse @ tangents[0] @ inverse, solve)


@jax.custom_jvp
def semidefinite_root(matrix: Square) -> Square:
    """`matrix^(1/2)`, where eigenvalues within rounding of zero count as zero; NaN if negative."""
    values, vectors = jnp.linalg.eigh(matrix)
    rounding = 4 * len(matrix) * jnp.finfo(matrix.dtype).eps * jnp.abs(values).max()
    values = jnp.where(jnp.abs(values) <= rounding, 0, values)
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
