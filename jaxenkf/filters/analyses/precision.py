"""Whether the floating-point numbers were fine enough for a row's analysis."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...base.types import Scalar
from ...numerics.ensembles import Members, moments, variance
from ..localization.taper import Taper
from .evidence import Evidence
from .kinds import EAKF, Analysis

_TOLERANCE = 0.01  # of a standard deviation


def _coarseness(values: Array) -> float:
    """The least standard deviation that numbers of size 1 resolve."""
    return float(jnp.finfo(values.dtype).eps) / _TOLERANCE


def resolves(values: Float[Array, " p"], variances: Float[Array, " p"]) -> Bool[Array, ""]:
    """Whether the values' rounding is small beside their noise. NaN is passed over."""
    return ~jnp.any((_coarseness(variances) * values) ** 2 > variances)


def keeps_digits(before: Float[Array, "*shape"], after: Float[Array, "*shape"]) -> Bool[Array, ""]:
    """Whether variances that shrank to `after` are still large beside the rounding of `before`."""
    return ~jnp.any(after < _coarseness(after) ** 2 * before)


def is_precise(
    analysis: Analysis, evidence: Evidence, analysed: Members, misfit: Scalar, taper: Taper | None
) -> Bool[Array, ""]:
    """Whether rounding stayed below a hundredth of the spread that the analysis left.

    A member keeps the rounding errors of its forecast, however much the spread shrinks. A tapered
    gain starts from covariances, whose errors go with the square of that, and observations that
    contradict one another, as the `misfit` shows, magnify those of a serial pass. A variable that
    came with no more spread than its rounding is a constant, and is not judged.
    """
    coarseness, widest = _coarseness(analysed), variance(evidence.predicted)
    squares = taper is not None and not analysis.whitens_locally and len(widest) > 1
    if squares or isinstance(analysis, EAKF) or evidence.has_few_observations:
        widest *= jnp.maximum(1, misfit / len(widest))
    too_wide = jnp.any(widest > coarseness ** (-1 if squares else -2))
    mean, after = moments(analysed)
    least = (coarseness * mean) ** 2
    return ~(too_wide | jnp.any((after < least) & (variance(evidence.anomalies) > least)))
