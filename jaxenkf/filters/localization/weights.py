"""The weight between two places."""

from typing import TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...base.parts import is_traced
from ...base.types import AnyArray
from ...numerics.roots import safe_sqrt
from .places import Positions

Points: TypeAlias = Float[AnyArray, "parts space *n"]
"""In float32 a position is the sum of two parts, so that a far-off one keeps its digits."""


def points_of(positions: Positions, dtype: np.dtype) -> Points:
    if dtype == np.float64:
        return positions.T[None].astype(dtype, copy=False)
    rounded = positions.T.astype(dtype)
    if is_traced(positions):
        return jnp.stack([rounded, jnp.zeros_like(rounded)])
    exact, high = (np.where(np.isfinite(rounded), x, 0) for x in (positions.T, rounded))
    return np.stack([rounded, (exact - high).astype(dtype)])


def gaspari_cohn(ratio: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Equation 4.10 of Gaspari and Cohn (1999), at distance over half-width."""
    near, far = jnp.minimum(ratio, 1), jnp.clip(ratio, 1, 2)
    inner = 1 + near**2 * (-5 / 3 + near * (5 / 8 + near * (1 / 2 - near / 4)))
    outer = (2 - far) ** 4 * (far**2 + 2 * far - 1 / 2) / (12 * far)  # factored, so never negative
    return jnp.where(ratio <= 1, inner, outer)


class Metric(eqx.Module):
    """Distance in half-widths. Its methods broadcast their two sets of points together."""

    widths: Float[Array, " space"]
    period: Float[Array, " space"]
    may_wrap: tuple[bool, ...] = eqx.field(static=True)

    def weights(self, here: Points, there: Points) -> Float[Array, "*n"]:
        return gaspari_cohn(safe_sqrt(self._squares(here, there)))

    def reaches(self, here: Points, there: Points) -> Bool[Array, "*n"]:
        return self._squares(here, there) < 4

    def _squares(self, here: Points, there: Points) -> Float[Array, "*n"]:
        a, b = here[0, 0], there[0, 0]
        here, there = (jnp.where(jnp.isfinite(x), x, 0) for x in (here, there))
        squares = sum(
            (self._gap(here[:, axis], there[:, axis], axis) * (1 / self.widths[axis])) ** 2
            for axis in range(len(self.may_wrap))
        )
        squares = jnp.where(jnp.isinf(a) | jnp.isinf(b), 0, squares)
        return jnp.where(jnp.isnan(a) | jnp.isnan(b), 9, squares)

    def _gap(self, here: Array, there: Array, axis: int) -> Array:
        gap = here[0] - there[0]
        if self.may_wrap[axis]:
            wraps = jnp.isfinite(self.period[axis])
            length = jnp.where(wraps, self.period[axis], 1)
            gap -= jnp.where(wraps, length, 0) * jnp.round(gap * (1 / length))
        return gap + (here[1] - there[1]) if len(here) == 2 else gap
