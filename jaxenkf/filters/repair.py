"""Replace the members that failed by draws from the others."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..numerics.draws import Noise

Rows = Float[Array, "members n"]
Failed = Bool[Array, " members"]


def failures(rows: Rows) -> Failed:
    return ~jnp.isfinite(rows).all(axis=1)


def redraw_failed(rows: Rows, failed: Failed, noise: Noise, most: int | None = None) -> Rows:
    """Draw the `failed` rows from the others' mean and covariance, if there are at most `most`.

    The draws are combinations of the other rows, and the same noise gives the same ones. So a
    member's state and its predictions may be redrawn apart, and still go together.
    """
    most = len(rows) - 2 if most is None else most
    sound = ~failed[:, None]
    count = jnp.maximum(jnp.sum(sound, dtype=float), 2)
    origin = rows[jnp.argmin(failed)][None]  # so that what the others agree on stays exact
    offsets = jnp.where(sound, rows - origin, 0)
    shift = jnp.sum(offsets, axis=0)[None] / count
    anomalies = jnp.where(sound, offsets - shift, 0)
    draws = noise.normal("redraw", (most, len(rows))) @ anomalies / jnp.sqrt(count - 1)
    redrawn = origin + shift + draws[jnp.clip(jnp.cumsum(failed) - 1, 0, most - 1)]
    return jnp.where(sound | (jnp.sum(failed) > most), rows, redrawn)
