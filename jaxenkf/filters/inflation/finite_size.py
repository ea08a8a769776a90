"""The finite-size EnKF (EnKF-N) of Bocquet, Raanes and Hannart (2015), as an inflation."""

from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ...base.checks import as_floats, check_scalar
from ...base.parts import ranged_field
from ...base.types import Numbers, PyTree, Scalar
from ...numerics.roots import safe_sqrt
from ..analyses.evidence import Evidence
from ..analyses.gain import kalman_update
from ..stages import Weighed
from .interface import Factor, Inflation

Weights = Float[Array, " members"]

_MOST_ITERATIONS = 1000
_BLOCK = 64  # variables


class FiniteSize(Inflation):
    """The EnKF-N, which allows for the ensemble's sampling error (Bocquet et al., 2015).

    Each forecast is widened by the factor that its row makes most probable, and `run.inflation`
    holds it. With localization, each variable's factor comes from the observations near it.

    Attributes:
        certainty: How many times its own size the ensemble is trusted to be worth. Weakly
            nonlinear models do better with 2 or more.
    """

    certainty: Numbers = ranged_field("positive", 1.0)
    _screens_first: ClassVar[bool] = True

    def __check_init__(self) -> None:
        check_scalar("certainty", self.certainty)

    def before(self, weighed: Weighed, memory: PyTree) -> tuple[Factor, PyTree]:
        evidence, certainty = weighed.evidence, as_floats(self.certainty)
        rows = jnp.vstack([evidence.innovation, evidence.predicted])
        if weighed.taper is None:
            return _factor(rows, certainty), memory

        def local(near: tuple[Array | None, Array]) -> Scalar:
            columns = rows if near[0] is None else rows[:, near[0]]
            return _factor(columns * safe_sqrt(near[1])[None], certainty)

        neighbours = weighed.taper.neighbours("state", "observation")
        return lax.map(jax.checkpoint(local), neighbours, batch_size=_BLOCK), memory


def prior_precision(weights: Weights, kept: Scalar, certainty: Scalar | float) -> Scalar:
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


def _factor(rows: Float[Array, "rows p"], certainty: Scalar) -> Scalar:
    """From the innovation, stacked on the predicted anomalies.

    The weights solve `(G − (1 − precision) I) w = Y δ / (members − 1)`, where the precision depends
    on them. One plain analysis gives `G⁻¹`, and the rest takes only products with it.
    """
    identity = jnp.eye(len(rows) - 1)
    gains = kalman_update(Evidence(identity, rows[1:], rows[0]), rows).increment
    plain, inverse = gains[0], identity - gains[1:]
    kept = jnp.trace(inverse) / len(inverse)

    def residual(weights: Weights) -> Weights:
        slack = 1 - prior_precision(weights, kept, certainty)
        return weights - slack * (inverse @ weights) - plain

    def solve_linear(linear: Callable[[Weights], Weights], right: Weights) -> Weights:
        return _root(lambda weights: linear(weights) - right, right)

    def solve_tangent(linear: Callable[[Weights], Weights], right: Weights) -> Weights:
        return lax.custom_linear_solve(linear, right, solve_linear, solve_linear)

    weights = lax.custom_root(residual, plain, _root, solve_tangent)
    return lax.rsqrt(prior_precision(weights, kept, certainty))


def _root(residual: Callable[[Weights], Weights], weights: Weights) -> Weights:
    """Of a function whose Jacobian has eigenvalues between 0 and 2."""
    tolerance = jnp.finfo(weights.dtype).eps ** 1.5

    def unfinished(state: tuple[Array, Weights, Weights]) -> Array:
        count, weights, step = state
        return (count < _MOST_ITERATIONS) & (step @ step > tolerance * (weights @ weights))

    def iterate(state: tuple[Array, Weights, Weights]) -> tuple[Array, Weights, Weights]:
        step = residual(state[1])
        return state[0] + 1, state[1] - step, step

    return lax.while_loop(unfinished, iterate, (jnp.int32(0), weights, weights))[1]
