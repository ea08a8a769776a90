"""Factorizations for ill-conditioned problems, as short loops that call no LAPACK."""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..base.types import Scalar
from .ensembles import Members, center
from .roots import newton_schulz, nonzero, unfinished
from .solves import Square

Tall = Float[Array, "rows n"]
Basis = Float[Array, "members rank"]
Lifting = tuple[Array, Scalar, Tall]

# A bolder step would send the largest singular values close to zero, and cancel their digits.
_BOLDEST = 0.1
_GROWTH = 2.4  # of the smallest singular value, in each such step


def _lift(state: Lifting) -> Lifting:
    count, low, matrix = state
    low, step, _ = newton_schulz(low, matrix.T @ matrix, _BOLDEST)
    return count + 1, low, matrix @ step


def _start(matrix: Tall) -> Lifting:
    low = lax.stop_gradient(lax.rsqrt(jnp.sum(matrix**2)))
    return jnp.int32(0), low, low * matrix


@jax.custom_jvp
def polar_factor(matrix: Tall) -> Tall:
    """`U Vᵀ` of the singular value decomposition, for a matrix with no singular value below 1.

    Each step multiplies from the right, so a row keeps its digits beside rows far larger.
    """
    return lax.while_loop(unfinished, _lift, _start(matrix))[2]


@polar_factor.defjvp
def _(primals: tuple[Tall], tangents: tuple[Tall]) -> tuple[Tall, Tall]:
    """The same steps, as many as the precision can ever use, since a closed form would cancel."""
    steps = 10 + round(math.log(1 / jnp.finfo(primals[0].dtype).eps, _GROWTH))

    def iterated(matrix: Tall) -> Tall:
        return lax.fori_loop(0, steps, lambda _, state: _lift(state), _start(matrix))[2]

    with jax.default_matmul_precision("highest"):
        return jax.jvp(iterated, primals, tangents)


def inverse_of_one_plus(matrix: Square) -> Square:
    """`(I + matrix)⁻¹` for eigenvalues from 0 to 1, by Newton's iteration."""
    identity = jnp.eye(len(matrix))

    def refine(_: Array | int, inverse: Square) -> Square:
        return inverse @ (2 * identity - inverse - matrix @ inverse)

    return lax.fori_loop(0, 6, refine, 2 / 3 * identity)


def revealing_cholesky(
    rows: Float[Array, "n wide"], negligible: float
) -> tuple[Float[Array, "n wide"], Float[Array, "n wide"]]:
    """Factor `rows = [B C]` as `Fᵀ [F E]` plus a rest, for a symmetric `B`: `[F E]` and the rest.

    It takes the largest pivot first, and none below `negligible` of its diagonal entry. So a row
    that depends on others is found to, where rounding would have made it a little independent.
    """
    size = len(rows)
    scale = nonzero(jnp.diagonal(rows))

    def eliminate(rest: Array, _: None) -> tuple[Array, Array]:
        shares = jnp.diagonal(rest) / scale
        index = jnp.argmax(shares)
        kept = shares[index] > negligible
        row = jnp.where(kept, rest[index] * lax.rsqrt(jnp.where(kept, rest[index, index], 1)), 0)
        return rest - jnp.outer(row[:size], row), row

    rest, factor = lax.scan(eliminate, rows, length=size)
    return factor, rest


def _gram_schmidt(
    matrix: Float[Array, "rows n"], counted: int, least: float
) -> Float[Array, "rows rank"]:
    """A basis of columns of anomalies, by Gram–Schmidt with the longest first, padded with zeros.

    What is left of a column counts as nothing if it is no longer than `least`. Only the first
    `counted` rows are made orthonormal; any others are combined as those are.
    """

    def split_off(state: tuple[Array, Array], slot: Array) -> tuple[tuple[Array, Array], None]:
        rest, basis = state
        column = rest[:, jnp.argmax(jnp.sum(rest[:counted] ** 2, axis=0))]
        column -= basis @ (column[:counted] @ basis[:counted])  # again, for what rounding left
        square = column[:counted] @ column[:counted]
        kept = square > least**2
        unit = jnp.where(kept, column * lax.rsqrt(jnp.where(kept, square, 1)), 0)
        rest -= jnp.outer(unit, unit[:counted] @ rest[:counted])
        return (rest, basis + jnp.outer(unit, slot)), None

    rank = min(counted - 1, matrix.shape[1])  # anomalies sum to zero
    return lax.scan(split_off, (matrix, jnp.zeros((len(matrix), rank))), jnp.eye(rank))[0][1]


def spanned(ensemble: Members, riders: Members | None = None) -> Float[Array, "rows rank"]:
    """An orthonormal basis of the anomalies, less what may be rounding; under it, any `riders`'."""
    members, anomalies = len(ensemble), center(ensemble)[1]
    if riders is not None:
        anomalies = jnp.vstack([anomalies, riders])
    sizes = lax.stop_gradient(nonzero(jnp.abs(ensemble).max(axis=0)))  # so that errors are alike
    least = members**0.5 * float(jnp.finfo(ensemble.dtype).eps) ** 0.8
    return _gram_schmidt(anomalies / sizes[None], members, least)
