"""Coordinates in which any step is allowed, and a step of 1 is a large change in any units.

Each function takes a leaf's starting value and an offset of the same shape. Offset 0 is the start.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..numerics.roots import nonzero
from ..numerics.solves import cholesky

Value = Float[Array, "..."]

_FINE_INFLATION = 0.02  # a filter is sensitive to changes of this size near 1
_EDGE = 0.01  # a start on the edge of an interval is moved this far in, so that it can move


def free(start: Value, offset: Value) -> Value:
    """Linear within the start's own size and geometric beyond, so that the sign can change."""
    scale = nonzero(jnp.sqrt(jnp.mean(start**2)))
    if start.ndim <= 1:  # unlike a matrix of weights, a vector may mix units
        scale = jnp.where(start == 0, scale, jnp.abs(start))
    return scale * jnp.sinh(jnp.arcsinh(start / scale) + offset)


def covariance(start: Value, offset: Value) -> Value:
    if start.ndim < 2:
        return start * jnp.exp(offset)
    mixing = jnp.tril(offset, -1) / len(start) ** 0.5 + jnp.diag(jnp.exp(jnp.diag(offset) / 2))
    factor = cholesky(start) @ mixing
    return factor @ factor.T


def factor(start: Value, offset: Value) -> Value:
    position = jnp.arcsinh(jnp.log(start) / _FINE_INFLATION) + offset
    return jnp.exp(_FINE_INFLATION * jnp.sinh(position))


def fraction(start: Value, offset: Value) -> Value:
    inside = jnp.where(start == 0, _EDGE, jnp.where(start >= 1, 1 - _EDGE, start))
    return jax.nn.sigmoid(jnp.log(inside / (1 - inside)) + offset)


def move(domain: str, limit: float | None, start: Value, offset: Value) -> Value:
    if domain == "width":
        return start * jnp.exp(offset) if limit is None else limit * fraction(start / limit, offset)
    moves = {"free": free, "covariance": covariance, "factor": factor, "fraction": fraction}
    return moves[domain](start, offset)


def check_start(name: str, domain: str, start: Any) -> None:
    if not np.isfinite(start).all():
        raise ValueError(f"`{name}` must start at a finite value to be tuned, not at {start}.")
    if domain == "covariance":
        scale = np.sqrt(np.diag(start)) if start.ndim == 2 else start
        if not (scale > 0).all() or (
            start.ndim == 2 and np.linalg.eigvalsh(start / np.outer(scale, scale))[0] < 1e-12
        ):
            raise ValueError(
                f"`{name}` must start positive definite to be tuned, since its start sets its "
                "scale. Give it a rough guess in place of zero."
            )
