"""The square-root path: the analyses for rows whose normal equations would lose their digits.

No product of the predictions `Y` with themselves is inverted here. Few observations are taken in by
Householder reflections, many by an orthonormal basis of `[Yᵀ; I]`, and the symmetric transform is
read from that basis, since it is the polar factor.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ...base.types import Scalar
from ...numerics.ensembles import Members
from ...numerics.orthogonal import inverse_of_one_plus, polar_factor, revealing_cholesky
from ...numerics.solves import Square
from .evidence import Evidence, Innovations, Update
from .serial import reflect_all, serial_pass

_MOST_AMPLIFICATION = 1e6
_HARMLESS_CONDITION = 16
_REFINEMENTS = 8  # each gains the digits that the widest direction leaves, two at the least
_ROUNDING = 16  # machine epsilons in a sum of products


def is_stiff(largest: Float[Array, "*shape"], condition: Array | None = None) -> Array:
    """Whether the normal equations may be much less accurate than their inputs allow.

    The inputs' rounding grows by the root of `S`'s `largest` eigenvalue in any method, and here by
    its `condition` number too, which is at most that eigenvalue. NaN is not stiff: it is lost.
    """
    most = min(_MOST_AMPLIFICATION, float(jnp.finfo(largest.dtype).eps) ** -0.5)
    if condition is None:
        return largest > most ** (2 / 3)
    return (condition > _HARMLESS_CONDITION) & (condition**2 * largest > most**2)


def _in_ensemble_space(
    evidence: Evidence, innovations: Innovations
) -> tuple[Float[Array, "rows members"], Square, Scalar]:
    """Least squares on `[Yᵀ; I]`: each row's weights, `G^(−1/2)`, and the first row's misfit.

    Unlike a serial pass, it stays accurate when precise observations contradict one another.
    """
    members, size = evidence.predicted.shape
    scale = (members - 1) ** -0.5
    scaled = scale * evidence.predicted
    # No anomaly has a part along the ones, so they get a row that makes their direction typical.
    ones = jnp.full(members, lax.stop_gradient(jnp.sqrt(jnp.sum(scaled**2)) / members))
    matrix = jnp.vstack([scaled.T, ones, jnp.eye(members)])
    basis = polar_factor(matrix)
    root = basis[size + 1 :].T

    def refine(residuals: Array, _: None) -> tuple[Array, Array]:
        weights = residuals @ basis @ root
        return residuals - weights @ matrix.T, weights

    padded = jnp.pad(innovations, ((0, 0), (0, members + 1)))
    residuals, weights = lax.scan(refine, padded, length=_REFINEMENTS)
    log_determinant = reflect_all(scale * jnp.eye(members), evidence.predicted.T, innovations[:0])[
        2
    ]
    return scale * jnp.sum(weights, axis=0), root, jnp.sum(residuals[0] ** 2) + log_determinant


def stable_gain(evidence: Evidence, innovations: Innovations) -> Update:
    """`kalman_update` with no taper, at any conditioning."""
    rows = jnp.vstack([evidence.innovation, innovations])
    if evidence.has_few_observations:
        moves, _, misfit = serial_pass(evidence, rows)
        return Update(moves[1:], misfit)
    weights, _, misfit = _in_ensemble_space(evidence, rows)
    return Update(weights[1:] @ evidence.anomalies, misfit)


def stable_tapered_gain(
    products: Square, cross: Float[Array, "p d"], evidence: Evidence, innovations: Innovations
) -> tuple[Update, Bool[Array, ""]]:
    """The same from the tapered `S − I` and cross covariance; and whether the first has a root.

    A taper leaves no root to start from, so one is found that keeps repeated sensors repeated.
    """
    size, rounding = len(products), _ROUNDING * float(jnp.finfo(products.dtype).eps)
    factor, rest = revealing_cholesky(jnp.hstack([products, cross]), rounding)
    rows = jnp.vstack([evidence.innovation, innovations])
    moves, _, misfit = reflect_all(factor.T, jnp.eye(size, factor.shape[1]), rows)
    # What was taken for zero has a derivative, as two equal sensors may come to differ.
    parting = (rows - moves[:, :size]) @ (rest - lax.stop_gradient(rest))[:, size:]
    variances = jnp.abs(jnp.diagonal(products))
    allowed = size * rounding * jnp.sqrt(jnp.outer(variances, variances))
    has_root = jnp.all(jnp.abs(rest[:, :size]) <= allowed)
    return Update((moves[:, size:] + parting)[1:], misfit), has_root


def stable_transform(evidence: Evidence) -> Update:
    """The symmetric ensemble transform, at any conditioning."""
    anomalies, predicted, innovation, _ = evidence
    members, size = predicted.shape
    if not evidence.has_few_observations:
        weights, root, misfit = _in_ensemble_space(evidence, innovation[None])
        return Update((weights + root - jnp.eye(members)) @ anomalies, misfit)
    move, _, misfit = serial_pass(evidence, innovation[None])
    basis = polar_factor(jnp.vstack([predicted / (members - 1) ** 0.5, jnp.eye(size)]))
    shares = basis[:members] @ inverse_of_one_plus(basis[members:])
    return Update(move - shares @ (basis[:members].T @ anomalies), misfit)


def stable_increment(evidence: Evidence) -> Members:
    return stable_transform(evidence).increment
