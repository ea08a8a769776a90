"""How an ensemble accounts for the model's noise."""

import abc

import jax.numpy as jnp

from ..base.faults import Code, Doubt, Fault, combined, finite, unless
from ..base.parts import Part
from ..models.dynamics.interface import Forcing, Normal, add_samples
from ..numerics.covariance import apply, as_matrix
from ..numerics.ensembles import Members, center, covariance
from ..numerics.roots import inverse_root
from ..numerics.solves import cholesky, diagonal, invert, solve_lower

_MOST_GROWTH = 2  # of the variance, in one step; the formula then gives a third too much


class ModelNoise(Part):
    @abc.abstractmethod
    def add(
        self, before: Members, moved: Members, forcing: Forcing, normal: Normal
    ) -> tuple[Members, Code]:
        """The ensemble after one noisy step, from those before and after the step's drift."""


class SampledNoise(ModelNoise):
    """Each member gets its own draw of the noise."""

    def add(
        self, before: Members, moved: Members, forcing: Forcing, normal: Normal
    ) -> tuple[Members, Code]:
        return add_samples(before, moved, forcing, normal)


class DeterministicNoise(ModelNoise):
    """Push the members apart so that their covariance `P` grows by the noise's `Q`.

    For an `SDE` this is the term `(h / 2) Q P⁻¹ (X − mean)` of the paper's Algorithm 3.2. For a
    `Transition`, whose step need not be short, the covariance becomes exactly `P + Q`. Both invert
    `P`, so there must be more members than variables.
    """

    def add(
        self, before: Members, moved: Members, forcing: Forcing, normal: Normal
    ) -> tuple[Members, Code]:
        members, size = moved.shape
        if members <= size:
            raise ValueError(
                f"`DeterministicNoise` inverts the ensemble covariance, so {size} variables need "
                f"at least {size + 1} `members`, not {members}. Add members, or use `SampledNoise`."
            )
        anomalies = center(moved if forcing.duration is None else before)[1]
        spread = covariance(anomalies, anomalies)
        if forcing.duration is None:
            factor, doubts = cholesky(spread), combined()
            pivots = diagonal(factor) ** 2
            growth = jnp.eye(size) + solve_lower(
                factor, solve_lower(factor, as_matrix(forcing.cov)).T
            )
            push = (
                solve_lower(factor, anomalies) @ (growth @ inverse_root(growth) @ factor.T)
                - anomalies
            )
        else:
            inverse, pivots = invert(spread)
            rate = apply(forcing.duration / 2 * forcing.cov, inverse)
            push = anomalies @ rate
            doubts = unless(~jnp.any(2 * diagonal(rate) > _MOST_GROWTH), Doubt.OVERSHOOT)
        rounding = 16 * size * jnp.finfo(spread.dtype).eps
        regular = jnp.all(pivots > rounding * diagonal(spread))
        fault = unless(regular | ~finite(spread), Fault.SINGULAR)
        return moved + jnp.where(regular, push, jnp.nan), combined(
            fault, jnp.where(regular, doubts, 0)
        )
