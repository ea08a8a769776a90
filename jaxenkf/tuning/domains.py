"""Coordinates in which any step is allowed, and a step of 1 is a large change in any units.

Each function takes a leaf's starting value and an offset of the same shape. Offset 0 is the start.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..base.checks import as_floats
from ..numerics.roots import nonzero
from ..numerics.solves import cholesky

Value = Float[Array, "..."]
Limit = float | tuple[float, ...] | None

_FINE_INFLATION = 0.02  # a filter is sensitive to changes of this size near 1
_EDGE = 0.01  # a start on the edge of an interval is moved this far in, so that it can move

SAFER = {"factor": 1, "fraction": 1, "covariance": 1, "matrix": 1}
"""The way in which a filter's leaf makes it less likely to lose the truth. A width has none."""


def free(start: Value, offset: Value) -> Value:
    """Linear within the start's own size and geometric beyond, so that the sign can change."""
    scale = nonzero(jnp.sqrt(jnp.mean(start**2)))
    if start.ndim <= 1:  # unlike a matrix of weights, a vector may mix units
        scale = jnp.where(start == 0, scale, jnp.abs(start))
    return scale * jnp.sinh(jnp.arcsinh(start / scale) + offset)


def matrix(start: Value, offset: Value) -> Value:
    """A covariance matrix. Only the lower triangle of the offset is read."""
    mixing = jnp.tril(offset, -1) / len(start) ** 0.5 + jnp.diag(jnp.exp(jnp.diag(offset) / 2))
    factor = cholesky(start) @ mixing
    return factor @ factor.T


def factor(start: Value, offset: Value) -> Value:
    position = jnp.arcsinh(jnp.log(start) / _FINE_INFLATION) + offset
    return jnp.exp(_FINE_INFLATION * jnp.sinh(position))


def factor_offset(start: np.ndarray, value: np.ndarray) -> np.ndarray:
    """The offset at which `factor` gives this value."""
    here, there = np.arcsinh(np.log([start, value]) / _FINE_INFLATION)
    return there - here


def fraction(start: Value, offset: Value) -> Value:
    inside = jnp.where(start == 0, _EDGE, jnp.where(start >= 1, 1 - _EDGE, start))
    return jax.nn.sigmoid(jnp.log(inside / (1 - inside)) + offset)


def positive(start: Value, offset: Value) -> Value:
    return start * jnp.exp(offset)


def move(domain: str, limit: Limit, start: Value, offset: Value) -> Value:
    """What is not finite, such as a masked cell or an axis with no taper, stays as it is."""
    moves = {"free": free, "matrix": matrix, "factor": factor, "fraction": fraction}
    known = jnp.isfinite(start)
    finite = jnp.where(known, start, 0 if domain == "free" else 1)
    value = moves.get(domain, positive)(finite, offset)
    if limit is not None:
        is_limited = np.isfinite(limit)
        top = as_floats(np.where(is_limited, limit, 1))
        value = jnp.where(is_limited, top * fraction(finite / top, offset), value)
    return jnp.where(known, value, start)


def used(domain: str, start: np.ndarray) -> Bool[np.ndarray, "..."]:
    """Which of a leaf's offsets are read."""
    return np.tri(len(start), dtype=bool) if domain == "matrix" else np.asarray(np.isfinite(start))


def precision() -> float:
    return float(jnp.finfo(jnp.result_type(float)).eps)


def _is_definite(cov: np.ndarray) -> bool:
    if not (np.diag(cov) > 0).all():
        return False
    correlation = cov / np.sqrt(np.outer(np.diag(cov), np.diag(cov)))
    is_symmetric = np.allclose(correlation, correlation.T, atol=1e-5)
    return is_symmetric and np.linalg.eigvalsh(correlation)[0] >= 1e-12


def check_start(name: str, domain: str, start: np.ndarray) -> None:
    if not np.isfinite(start).any():
        raise ValueError(f"`{name}` must start at a finite value to be tuned, not at {start}.")
    if (domain == "matrix" and not _is_definite(start)) or (
        domain == "covariance" and (start <= 0).any()
    ):
        raise ValueError(
            f"`{name}` must start positive definite to be tuned, since its start sets its "
            "scale. Give it a rough guess in place of zero."
        )
