"""The ensemble's Kalman gain, solved in the smaller of observation space and ensemble space.

With anomalies `A`, predicted anomalies `Y` and `n = members − 1`, the gain takes a row `δ` to
`δ S⁻¹ Yᵀ A / n`, where `S = I + Yᵀ Y / n`. That equals `δ Yᵀ G⁻¹ A / n`, where `G = I + Y Yᵀ / n`.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ...numerics.ensembles import Members, covariance
from ...numerics.roots import inverse_root
from ...numerics.solves import Square, invert
from ..localization.taper import Taper
from .evidence import Evidence, Predicted, Update


def _in_observation_space(evidence: Evidence) -> bool:
    members, size = evidence.predicted.shape
    return size < members


def _tapered(
    evidence: Evidence, right: Members, weights: Float[Array, "p n"]
) -> Float[Array, "p n"]:
    """`Yᵀ right / n`, tapered between the observations as they were given, before whitening."""
    whitening = evidence.whitening
    if whitening is None:
        return weights * covariance(evidence.predicted, right)
    return whitening.inverse @ (weights * covariance(evidence.predicted @ whitening.root.T, right))


def cross_covariance(evidence: Evidence, taper: Taper | None = None) -> Float[Array, "p d"]:
    """`Yᵀ A / n`, which is also the gain of the continuous limit."""
    if taper is None:
        return covariance(evidence.predicted, evidence.anomalies)
    return _tapered(evidence, evidence.anomalies, taper.between("observation", "state"))


def innovation_covariance(evidence: Evidence, taper: Taper | None = None) -> Square:
    """`S`."""
    predicted, whitening = evidence.predicted, evidence.whitening
    identity = jnp.eye(predicted.shape[1])
    if taper is None:
        return identity + covariance(predicted, predicted)
    weights = taper.between("observation", "observation")
    if whitening is None:
        return identity + _tapered(evidence, predicted, weights)
    return (
        identity + _tapered(evidence, predicted @ whitening.root.T, weights) @ whitening.inverse.T
    )


def _gram(predicted: Predicted) -> tuple[Square, Float[Array, ""]]:
    """`G`, and the eigenvalue that it has been given on the vector of ones.

    No anomaly has a part along that vector. Its eigenvalue of 1 would only spoil the conditioning.
    """
    members = len(predicted)
    products = predicted @ predicted.T / (members - 1)
    typical = lax.stop_gradient(jnp.sum(predicted**2)) / (members * (members - 1))
    return jnp.eye(members) + products + typical / members, 1 + typical


def kalman_update(evidence: Evidence, innovations: Predicted, taper: Taper | None = None) -> Update:
    """Apply the Kalman gain to one innovation for each member.

    Args:
        evidence: The row.
        innovations: `(members, p)`, in the evidence's units.
        taper: The localization that `Analysis.update` was given.
    """
    anomalies, predicted, innovation, _ = evidence
    if taper is not None or _in_observation_space(evidence):
        inverse, pivots = invert(innovation_covariance(evidence, taper))
        misfit = innovation @ inverse @ innovation + jnp.sum(jnp.log(pivots))
        return Update(innovations @ (inverse @ cross_covariance(evidence, taper)), misfit)
    gram, extra = _gram(predicted)
    inverse, pivots = invert(gram)
    n = len(gram) - 1
    weights = inverse @ (predicted @ innovation) / n
    # As a sum of squares, which does not cancel when the observations are precise.
    quadratic = jnp.sum((innovation - weights @ predicted) ** 2) + n * jnp.sum(weights**2)
    misfit = quadratic + jnp.sum(jnp.log(pivots)) - jnp.log(extra)
    return Update(innovations @ predicted.T @ inverse / n @ anomalies, misfit)


def limit_update(evidence: Evidence, innovations: Predicted, taper: Taper | None) -> Update:
    """The same as the step goes to zero, where `S` goes to the identity."""
    anomalies, predicted, innovation, _ = evidence
    if taper is not None or _in_observation_space(evidence):
        increment = innovations @ cross_covariance(evidence, taper)
    else:
        increment = innovations @ predicted.T / (len(predicted) - 1) @ anomalies
    return Update(increment, jnp.sum(innovation**2))


def transform_increment(evidence: Evidence) -> Members:
    """Move the mean by the gain, and take the anomalies to `G^(−1/2) A`."""
    anomalies, predicted, innovation, _ = evidence
    if _in_observation_space(evidence):
        # G^(−1/2) = I − Y (S + S^(1/2))⁻¹ Yᵀ / n
        root = inverse_root(innovation_covariance(evidence))
        shares = predicted @ invert(jnp.eye(len(root)) + root)[0]
        return (innovation[None] - shares) @ (root @ root @ cross_covariance(evidence))
    root = inverse_root(_gram(predicted)[0])
    weights = root @ (root @ (predicted @ innovation)) / (len(root) - 1)
    return (root - jnp.eye(len(root)) + weights[None]) @ anomalies
