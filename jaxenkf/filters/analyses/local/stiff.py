"""The LETKF of the variables whose observations are too precise for a series."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ....numerics.lanes.rare import rarely
from ....numerics.roots import safe_sqrt
from ...localization.blocks.tiles import Blocked, Blocks, Tile
from ..evidence import Evidence
from ..stable import stable_increment

_TILE = 256  # observations

Solved = tuple[Blocked, Bool[Array, "batch size"]]
"""Increments, and the variables that are too ill-conditioned for them to count."""
Stacks = Float[Array, "width columns size"]
"""For each variable, its tapered observations: the innovation, and then the predictions."""


def stable_increments(
    blocks: Blocks,
    rows: Float[Array, "p columns"],
    anomalies: Blocked,
    solved: Solved,
    is_differentiated: bool,
) -> Blocked:
    """The increments, with those of the stiff variables by the stable path."""
    increments, stiff = solved

    def one(own: Float[Array, " members"], near: Float[Array, "width columns"]) -> Array:
        return stable_increment(Evidence(own[:, None], near[:, 1:].T, near[:, 0]))[:, 0]

    def mended(number: Array) -> Array:
        block, usual = blocks.of(number[None]), increments[number]

        def solve() -> Array:
            stacks = _stacks(block, rows, is_differentiated)
            stable = jax.vmap(one, -1, -1)(anomalies[number], stacks)
            return jnp.where(stiff[number][None], stable, usual)

        return solve() if len(stiff) == 1 else rarely(jnp.any(stiff[number]), solve, usual)

    return lax.map(mended, jnp.arange(len(stiff)))


def _stacks(block: Blocks, rows: Float[Array, "p columns"], is_differentiated: bool) -> Stacks:
    """Where the number of neighbours has no useful limit, they are rotated into a few rows."""

    def tapered(tile: Tile) -> Stacks:
        return tile.take(rows)[0][:, :, None] * safe_sqrt(tile.weights())[0][:, None]

    def absorb(tile: Tile, triangles: Stacks) -> Stacks:
        tall = jnp.moveaxis(jnp.concatenate([triangles, tapered(tile)]), -1, 0)
        return jnp.moveaxis(lax.map(_triangle, tall), 0, -1)

    # The rotation has no derivative, since the predictions sum to zero.
    if is_differentiated or block.sizes.most <= 2 * _TILE:
        return tapered(block.tile(0, block.sizes.most))
    columns = rows.shape[1]
    return block.fold(absorb, jnp.zeros((columns, columns, block.shape[1])), _TILE, False)


def _triangle(rows: Float[Array, "tall columns"]) -> Float[Array, "columns columns"]:
    """The largest rows go first and the innovation last, which keeps the small rows' digits."""
    largest_first = jnp.argsort(-jnp.max(jnp.abs(rows[:, 1:]), axis=1))
    return jnp.roll(jnp.linalg.qr(jnp.roll(rows[largest_first], -1, 1), mode="r"), 1, 1)
