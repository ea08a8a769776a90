"""Square-root forms of the analyses, for when the normal equations are ill-conditioned.

`Y`, `S` and `G` are as in `gain.py`. Neither `Yᵀ Y` nor `Y Yᵀ` is inverted here. With few
observations, each is assimilated by a Householder reflection. With many, the polar factor of `[Yᵀ;
I]` gives both the least-squares weights and the symmetric transform.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ...base.types import Scalar
from ...numerics.ensembles import Members
from ...numerics.roots import inverse_of_one_plus, polar_factor, revealing_cholesky
from ...numerics.solves import Square, checked_inverse
from .interface import Evidence, Innovations, Update

_MOST_AMPLIFICATION = 1e6
_HARMLESS_CONDITION = 16
_VERY_MANY = 8  # observations for each member
_REFINEMENTS = 8  # each gains the digits that the widest direction leaves, two at the least
_ROUNDING = 16  # machine epsilons in a sum of products


def is_stiff(largest: Float[Array, "*shape"], condition: Array | None = None) -> Array:
    """Whether the normal equations may be much less accurate than their inputs allow.

    Any method amplifies the inputs' rounding by the square root of the `largest` eigenvalue of `S`.
    The normal equations also amplify it by the `condition` number, which is at most that
    eigenvalue. NaN gives false, since no method could recover from it.
    """
    most = min(_MOST_AMPLIFICATION, float(jnp.finfo(largest.dtype).eps) ** -0.5)
    if condition is None:
        return largest > most ** (2 / 3)
    return (condition > _HARMLESS_CONDITION) & (condition**2 * largest > most**2)


def has_very_many(evidence: Evidence) -> bool:
    """Whether a factor of `G` costs little beside a pass over the observations."""
    members, size = evidence.predicted.shape
    return size > _VERY_MANY * members


def _in_ensemble_space(
    evidence: Evidence, innovations: Innovations
) -> tuple[Float[Array, "rows members"], Square, Scalar]:
    """Least squares on `[Yᵀ; I]`: each row's weights, `G^(−1/2)`, and the first row's misfit.

    Unlike a serial pass, it stays accurate when precise observations contradict one another.
    """
    members, size = evidence.predicted.shape
    scale = (members - 1) ** -0.5
    scaled = scale * evidence.predicted
    # Anomalies are orthogonal to the vector of ones. An extra row gives it a typical singular
    # value.
    ones = jnp.full(members, lax.stop_gradient(jnp.sqrt(jnp.sum(scaled**2)) / members))
    matrix = jnp.vstack([scaled.T, ones, jnp.eye(members)])
    basis = polar_factor(matrix)
    root = basis[size + 1 :].T

    def refine(residuals: Array, _: None) -> tuple[Array, Array]:
        weights = residuals @ basis @ root
        return residuals - weights @ matrix.T, weights

    padded = jnp.pad(innovations, ((0, 0), (0, members + 1)))
    residuals, weights = lax.scan(refine, padded, length=_REFINEMENTS)
    if has_very_many(evidence):
        log_determinant = -2 * checked_inverse(root).log_determinant - jnp.log1p(ones @ ones)
    else:  # it keeps more digits where a few sensors are far more precise than the others
        start = scale * jnp.eye(members)
        log_determinant = reflect_all(start, evidence.predicted.T, innovations[:0])[2]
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
    """`kalman_update` from the tapered `S − I` and cross covariance; and if `S − I` has a root.

    After tapering, the anomalies are no longer a square root of `S − I`. A rank-revealing Cholesky
    factorization finds one in which duplicate observations stay exactly dependent.
    """
    size, rounding = len(products), _ROUNDING * float(jnp.finfo(products.dtype).eps)
    factor, rest = revealing_cholesky(jnp.hstack([products, cross]), rounding)
    rows = jnp.vstack([evidence.innovation, innovations])
    moves, _, misfit = reflect_all(factor.T, jnp.eye(size, factor.shape[1]), rows)
    # The remainder is treated as zero but has a derivative: duplicates may move apart.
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


Columns = Float[Array, "n members"]


def _shares(
    anomalies: Float[Array, " rank"], residuals: Float[Array, " rows"], variance: Scalar
) -> tuple[Float[Array, " rank"], Float[Array, " rows"], Scalar]:
    """One observation's weights for the anomalies and the means, with R = 1; and its misfit."""
    total = 1 + variance
    misfit = jnp.sum(residuals[:1] ** 2) / total + jnp.log(total)
    return -anomalies / (total + jnp.sqrt(total)), residuals / total, misfit


def reflect_all(
    root: Float[Array, "k rank"], operator: Float[Array, "p k"], innovations: Innovations
) -> tuple[Float[Array, "rows k"], Float[Array, "k rank"], Scalar]:
    """Condition a covariance `root rootᵀ` on `operator`, with unit noise.

    Returns:
        The mean's move for each row of `innovations`, the new root, and the first row's misfit.
    """
    rank = root.shape[1]

    def reflect(array: Array, row: tuple[Array, Array]) -> tuple[Array, Scalar]:
        seen = row[0] @ array
        spread = seen[:rank]
        *shares, misfit = _shares(spread, row[1] - seen[rank:], spread @ spread)
        return array + jnp.outer(array[:, :rank] @ spread, jnp.concatenate(shares)), misfit

    array = jnp.pad(root, ((0, 0), (0, len(innovations))))
    array, misfits = lax.scan(reflect, array, (operator, innovations.T))
    return array[:, rank:].T, array[:, :rank], jnp.sum(misfits)


def serial_pass(
    evidence: Evidence, innovations: Innovations
) -> tuple[Float[Array, "rows d"], Members, Scalar]:
    """Each row's Kalman increment, the change of the anomalies, and the first row's misfit."""
    anomalies, predicted, _, _ = evidence
    (members, size), scale = predicted.shape, (len(predicted) - 1) ** -0.5
    if members <= size + anomalies.shape[1]:  # every variable is the same combination of members
        start = scale * jnp.eye(members)
        weights, root, misfit = reflect_all(start, predicted.T, innovations)
        return weights @ anomalies, (root - start).T / scale @ anomalies, misfit
    start = scale * jnp.hstack([predicted, anomalies]).T
    moves, root, misfit = reflect_all(start, jnp.eye(size, len(start)), innovations)
    return moves[:, size:], (root - start)[size:].T / scale, misfit


def adjust_to_one(
    values: Float[Array, " members"], observation: Scalar, targets: Columns
) -> tuple[Columns, Scalar]:
    """Regress one observation's adjustment onto the targets; and that observation's misfit."""
    mean, n = jnp.mean(values), len(values) - 1
    anomalies = values - mean
    anomalies -= jnp.mean(anomalies)  # again, or the targets' means leak into the covariances
    narrowing, move, misfit = _shares(
        anomalies, observation[None] - mean, anomalies @ anomalies / n
    )
    return jnp.outer(targets @ anomalies / n, move + narrowing), misfit
