"""The finite-size EnKF (EnKF-N) of Bocquet, Raanes and Hannart (2015), as an inflation."""

from jaxtyping import Array, Float

from ...base.types import Scalar


def prior_precision(
    weights: Float[Array, " members"], kept: Scalar, certainty: Scalar | float
) -> Scalar:
    """The paper's `ζ / (members − 1)`, which is one over the squared inflation.

    Args:
        weights: The mean's increment, as a combination of the forecast's anomalies.
        kept: The mean eigenvalue of `G⁻¹`, where `G = I + Y Yᵀ / (members − 1)`. It is 1 if the
            data say nothing, and there is then no inflation.
        certainty: How many times its own size the ensemble is trusted to be worth.
    """
    members = len(weights)
    mode = 1 - 1 / members**2
    scale = members / (members - 1)
    return 1 / (mode ** (1 - kept) + weights @ weights / (certainty * scale * mode ** (kept / 2)))
