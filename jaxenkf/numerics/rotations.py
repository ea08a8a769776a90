"""Random rotations of an ensemble that keep its mean and covariance."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .roots import nonzero
from .solves import solve_lower


def rotation(normals: Float[Array, "n n"]) -> Float[Array, "n+1 n+1"]:
    """A uniformly distributed orthogonal matrix that fixes the vector of ones.

    It is a product of random reflections (Stewart, 1980), multiplied out by one triangular solve,
    which costs a fraction of a QR factorization.
    """
    size = len(normals)
    head, tail = jnp.sum(normals * jnp.eye(size), axis=1), jnp.triu(normals, 1)
    rest = jnp.sum(tail**2, axis=1)
    length = jnp.sqrt(head**2 + rest)
    head = jnp.where(head > 0, -rest / (jnp.abs(head) + length), head - length)
    mirrors = (tail + jnp.diag(head)) / nonzero(jnp.sqrt(head**2 + rest))[:, None]
    overlaps = jnp.eye(size) + 2 * jnp.tril(mirrors @ mirrors.T, -1)
    mirrors = mirrors @ _orthogonal_to_ones(size)
    return jnp.eye(size + 1) - 2 * solve_lower(overlaps, mirrors.T) @ mirrors


def _orthogonal_to_ones(size: int) -> Float[Array, "size size+1"]:
    root = (size + 1) ** 0.5
    return jnp.hstack([jnp.full((size, 1), -1 / root), jnp.eye(size) - 1 / (size + 1 + root)])
