"""Replace the members that failed by draws from the others."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..numerics.draws import Noise
from ..numerics.lanes.rare import rarely

Rows = Float[Array, "members n"]
Failed = Bool[Array, " members"]


def failures(rows: Rows) -> Failed:
    return ~jnp.isfinite(rows).all(axis=1)


def unpredicted(predicted: Rows, present: Bool[Array, " p"]) -> Failed:
    """The members with no finite prediction of some value that the row holds."""
    return failures(jnp.where(present[None], predicted, 0))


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


def repaired(
    ensemble: Rows,
    predict: Callable[[Rows], Rows],
    present: Bool[Array, " p"],
    noise: Noise,
    most: int,
) -> tuple[Rows, Rows, dict[str, Array]]:
    """The members and their predictions, with those that failed in either redrawn, and notes of it.

    Members are redrawn before they are predicted from, so that `predict` sees only sound ones.
    One whose new prediction fails too keeps the prediction that was drawn with it.
    """
    stuck = failures(ensemble)
    ensemble = redraw_failed(ensemble, stuck, noise, most)
    predicted = predict(ensemble)
    blind = unpredicted(predicted, present)
    # Both kinds count against `most`, and no member takes after one that was itself redrawn.
    failed = (stuck | blind) & blind.any()
    ensemble, predicted = (redraw_failed(x, failed, noise, most) for x in (ensemble, predicted))

    def predicted_anew() -> Rows:
        own = predict(ensemble)
        return jnp.where((failed & ~unpredicted(own, present))[:, None], own, predicted)

    notes = {"failed": stuck | blind, "replaced": jnp.sum(stuck | blind, dtype=jnp.int32)}
    return ensemble, rarely(blind.any() & (failed.sum() <= most), predicted_anew, predicted), notes
