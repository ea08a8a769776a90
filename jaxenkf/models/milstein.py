"""Milstein's correction to a step of state-dependent noise, and the test that it commutes."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..base.types import Scalar, Vector
from .dynamics import Euler

Roots = Float[Array, "d noises"]


class Milstein(Euler):
    """Euler's step with Milstein's correction, which has strong order 1 for a `diffusion`.

    The columns of the diffusion must commute: each one's derivative along another must equal the
    other's along it. That holds for one Brownian motion, and where each variable has its own noise
    that depends on it alone. Noise that is found not to commute is refused. For additive noise, and
    with `DeterministicNoise`, it is `Euler`.
    """


def derivatives(diffusion: Callable[[Vector], Roots], state: Vector) -> Float[Array, "j d k"]:
    """The derivative of column `k` along column `j`; zero where there is none, as for √x at 0."""
    roots, derivative = jax.linearize(diffusion, state)
    found = jax.vmap(derivative, 1)(roots)
    return jnp.where(jnp.isfinite(found), found, 0)


def commutes(
    roots: Float[Array, "members d k"], slopes: Float[Array, "members j d k"], step: Scalar
) -> Bool[Array, ""]:
    """To within rounding, of the correction or of the step's noise. A failed member has no say."""
    gaps = jnp.abs(slopes - slopes.swapaxes(1, 3)).max(axis=(1, 3))
    sizes = jnp.abs(slopes).max(axis=(1, 3)) + jnp.abs(roots).max(axis=2) / jnp.sqrt(step)
    return ~jnp.any(gaps > jnp.finfo(roots.dtype).eps ** 0.5 * sizes)
