"""The ensemble transform Kalman filter (ETKF), in the smaller of observation and ensemble space.

`A`, `Y`, `S` and `G` are as in `gain.py`. The mean moves by the Kalman gain, and the anomalies
become `G^(−1/2) A`. `reference.etkf` is the textbook form.
"""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._jax.hints import guarded_cond
from ...base.checks import check_type
from ...numerics.draws import Noise
from ...numerics.roots import inverse_root, largest_eigenvalue_bound, nonzero
from ...numerics.solves import Square, checked_inverse, solve_lower
from ..localization.taper import Taper
from .gain import (
    DEnKF,
    cross_covariance,
    gram_matrix,
    in_weights,
    innovation_covariance,
    is_unsafe,
    misfit_by_g,
    misfit_by_s,
)
from .interface import Analysis, Evidence, Update
from .letkf import local_transform
from .stable import has_very_many, is_stiff, stable_transform


class SquareRoot(Analysis):
    """An analysis that gives the Kalman update of the ensemble's own mean and covariance."""

    whitens_locally: ClassVar[bool] = True
    rotate: bool = eqx.field(default=False, static=True)

    def __check_init__(self) -> None:
        check_type("rotate", self.rotate, bool, "True or False")

    def limit_update(self, evidence: Evidence, noise: Noise, taper: Taper | None) -> Update:
        return DEnKF().limit_update(evidence._replace(whitening=None), noise, taper)

    def why_no_limit(self) -> str | None:
        return "`rotate=True` mixes the members anew at every step" if self.rotate else None

    def mixing(self, noise: Noise, members: int) -> Float[Array, "members members"] | None:
        return rotation(noise.normal("rotation", (members - 1,) * 2)) if self.rotate else None


class ETKF(SquareRoot):
    """The symmetric ensemble transform. With localization it is the LETKF (Hunt et al., 2007).

    The LETKF's log-likelihood is the sum of each observation's marginal one.

    Attributes:
        rotate: Whether to rotate the anomalies at random, keeping the mean and covariance.
    """

    def update(self, evidence: Evidence, noise: Noise, taper: Taper | None) -> Update:
        if taper is None:
            return transform_update(evidence)
        return local_transform(evidence, taper, transform_update)


def transform_update(evidence: Evidence) -> Update:
    """Move the mean by the gain, and take the anomalies to `G^(−1/2) A`."""
    if evidence.has_few_observations:
        return _transform_by_s(evidence)
    weights, misfit = _transform_by_g(evidence)
    return Update(weights @ evidence.anomalies, misfit)


def _identity_if_stiff(matrix: Square) -> tuple[Square, Bool[Array, ""]]:
    """Replace an ill-conditioned matrix, whose root may not be finite, and say if it was one."""
    stiff = is_stiff(largest_eigenvalue_bound(matrix))
    return jnp.where(stiff, jnp.eye(len(matrix)), matrix), stiff


def _transform_by_s(evidence: Evidence) -> Update:
    """The ETKF in observation space, by `G^(−1/2) = I − Y (S + S^(1/2))⁻¹ Yᵀ / n`."""

    def fast(matrix: Square) -> Update:
        root = inverse_root(matrix)
        shares = evidence.predicted @ checked_inverse(jnp.eye(len(root)) + root).matrix
        increment = (evidence.innovation[None] - shares) @ (
            root @ root @ cross_covariance(evidence)
        )
        return Update(increment, misfit_by_s(evidence, checked_inverse(matrix)))

    matrix = innovation_covariance(evidence)
    if len(matrix) == 1:
        return fast(matrix)
    matrix, stiff = _identity_if_stiff(matrix)
    return guarded_cond(stiff, lambda: stable_transform(evidence), fast(matrix))


def _transform_by_g(evidence: Evidence) -> Update:
    """The ETKF in ensemble space. The increment that it returns still has to multiply `A`."""
    gram, extra = gram_matrix(evidence.predicted)
    inverse, members = checked_inverse(gram), len(gram)
    if has_very_many(evidence):
        # They make `G` large, which is harmless unless it is ill-conditioned too.
        stiff = is_unsafe(gram, inverse, in_any_units=False)
        least = jnp.maximum(1, lax.rsqrt(jnp.sum(lax.stop_gradient(inverse.matrix) ** 2)))
        least = jnp.where(stiff, 1, least)  # no eigenvalue is smaller
        root = inverse_root(jnp.where(stiff, jnp.eye(members), gram / least)) * lax.rsqrt(least)
    else:
        gram, stiff = _identity_if_stiff(gram)
        root = inverse_root(gram)
    move = root @ (root @ (evidence.predicted @ evidence.innovation)) / (members - 1)
    misfit = misfit_by_g(evidence, inverse, extra)
    fast = Update(root - jnp.eye(members) + move[None], misfit)
    return guarded_cond(stiff, lambda: stable_transform(in_weights(evidence)), fast)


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
