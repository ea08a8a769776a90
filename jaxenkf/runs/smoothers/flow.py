"""Notice when the dynamics carry a variable beyond the reach of the taper around it."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ...numerics.ensembles import Members, center
from ...numerics.roots import nonzero

_NEAR = 0.2  # the weight at about one half-width
_BY_CHANCE = 1e-6


def _unit_columns(ensemble: Float[Array, "members n"]) -> Float[Array, "members n"]:
    anomalies = center(lax.stop_gradient(ensemble))[1]
    return anomalies / nonzero(jnp.linalg.norm(anomalies, axis=0))[None]


def carried(
    earlier: Float[Array, "members n"], later: Members, weights: Float[Array, "n d"]
) -> tuple[Int[Array, " n"], Bool[Array, " n"]]:
    """The later variable that best explains each earlier one, and whether that has gone far.

    It has if it explains much more than any variable nearby does, and more than chance could.
    """
    members, size = later.shape
    explained = jnp.minimum((_unit_columns(earlier).T @ _unit_columns(later)) ** 2, 1)
    best, near = explained.max(axis=1), jnp.where(weights > _NEAR, explained, 0).max(axis=1)
    is_real = size * (1 - best) ** (members / 2 - 1) < _BY_CHANCE
    is_better = (near < best / 2) | (1.01 - best < (1 - near) / 4)
    return explained.argmax(axis=1), is_real & is_better
