"""A covariance that may vary in time, factored once if it does not."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..base.checks import call
from ..numerics.covariance import sized

Derived = TypeVar("Derived")


def schedule(
    name: str, cov: Any, size: int, derive: Callable[[Float[Array, "..."]], Derived]
) -> Callable[[Float[Array, ""]], Derived]:
    """The function `t ↦ derive(cov at t)`."""
    if not callable(cov):
        derived = derive(sized(name, cov, size))
        return lambda _: derived

    def at(time: Float[Array, ""]) -> Derived:
        given = call(name, cov, time)
        value = sized(name, given, size)
        if value.ndim == 2:  # NaN, so that a factor given by mistake is a breakdown
            scale = jnp.sqrt(jnp.abs(jnp.outer(jnp.diag(given), jnp.diag(given))))
            value = jnp.where(jnp.abs(given - given.T) <= 1e-5 * scale, value, jnp.nan)
        return derive(value)

    return at
