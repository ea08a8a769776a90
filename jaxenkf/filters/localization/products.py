"""Products with the weights, in time and memory that grow with the neighbours."""

from typing import TYPE_CHECKING

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ...numerics.ensembles import Members
from .blocks import Blocked, Blocks, Partition, Tile
from .loops import with_open_loops

if TYPE_CHECKING:
    from .taper import Taper

_WIDEST_TILE = 512

Factors = tuple[Float[Array, "p members"], Members]


def tapered_product(
    taper: "Taper",
    left: Float[Array, "m p"],
    predicted: Float[Array, "members p"],
    anomalies: Members,
) -> Float[Array, "m d"]:
    """`left @ (weights * (predicted.T @ anomalies))`, with nothing of size `(p, d)`."""
    if len(taper.partition.blocks.variables) == 1:
        return left @ (taper.between("observation", "state") * (predicted.T @ anomalies))
    return with_open_loops(_product, taper.partition, left.T, (predicted.T, anomalies))


def weighted_sums(taper: "Taper", left: Float[Array, "m p"]) -> Float[Array, "m d"]:
    if len(taper.partition.blocks.variables) == 1:
        return left @ taper.between("observation", "state")
    return with_open_loops(_product, taper.partition, left.T, None)


def _product(
    is_differentiated: bool,
    partition: Partition,
    left: Float[Array, "p m"],
    factors: Factors | None,
) -> Float[Array, "m d"]:
    def work(blocks: Blocks) -> Blocked:
        own = factors and blocks.take(factors[1])

        def add(tile: Tile, total: Blocked) -> Blocked:
            products = 1 if factors is None else tile.take(factors[0]) @ own
            return total + tile.take(left).mT @ (tile.weights() * products)

        batch, size = blocks.variables.shape
        nothing = jnp.zeros((batch, left.shape[1], size))
        return blocks.fold(add, nothing, min(blocks.sizes.usual, _WIDEST_TILE), is_differentiated)

    def for_globals(variables: Array) -> Array:
        if factors is None:
            return jnp.sum(left, axis=0)[:, None]
        return jnp.linalg.multi_dot([left.T, factors[0], factors[1][:, variables]])

    return partition.sweep(work, for_globals, left.shape[1])


def reached(partition: Partition, observed: Bool[Array, " p"]) -> Bool[Array, " d"]:
    def add(tile: Tile, found: Blocked) -> Blocked:
        return found | jnp.any(tile.reaches() & tile.take(observed)[:, :, None], 1, keepdims=True)

    def work(blocks: Blocks) -> Blocked:
        nothing = jnp.zeros_like(blocks.variables, bool)[:, None]
        return blocks.fold(add, nothing, min(blocks.sizes.usual, _WIDEST_TILE), False)

    return lax.stop_gradient(partition).sweep(work, lambda _: jnp.any(observed), 1)[0]
