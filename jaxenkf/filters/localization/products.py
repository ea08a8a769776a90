"""Products with the weights, in time and memory that grow with the neighbours."""

from typing import Protocol

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ...numerics.ensembles import Members
from .blocks.loops import with_open_loops
from .blocks.sweep import Columns, Partition
from .blocks.tiles import Blocked, Blocks, Tile

_WIDEST_TILE = 512

Factors = tuple[Float[Array, "p members"], Members]


class Weights(Protocol):
    """What these products read of a `Taper`."""

    @property
    def partition(self) -> Partition: ...

    def between(self, source: str, target: str) -> Float[Array, "sources targets"]: ...


def tapered_product(
    taper: Weights,
    left: Float[Array, "m p"],
    predicted: Float[Array, "members p"],
    anomalies: Members,
) -> Float[Array, "m d"]:
    """`left @ (weights * (predicted.T @ anomalies))`, with nothing of size `(p, d)`."""
    if taper.partition.is_one_block:
        return left @ (taper.between("observation", "state") * (predicted.T @ anomalies))
    return with_open_loops(_product, taper.partition, left.T, (predicted.T, anomalies))


def weighted_sums(taper: Weights, left: Float[Array, "m p"]) -> Float[Array, "m d"]:
    if taper.partition.is_one_block:
        return left @ taper.between("observation", "state")
    return with_open_loops(_product, taper.partition, left.T, None)


def _product(
    is_differentiated: bool,
    partition: Partition,
    left: Float[Array, "p m"],
    factors: Factors | None,
) -> Float[Array, "m d"]:
    def work(blocks: Blocks, own: Blocked, shared: tuple[Array, Array | None]) -> Blocked:
        left, predicted = shared

        def add(tile: Tile, total: Blocked) -> Blocked:
            products = 1 if predicted is None else tile.take(predicted) @ own
            return total + tile.take(left).mT @ (tile.weights() * products)

        batch, size = blocks.shape
        nothing = jnp.zeros((batch, left.shape[1], size))
        return blocks.fold(add, nothing, min(blocks.sizes.usual, _WIDEST_TILE), is_differentiated)

    def for_globals(own: Columns) -> Columns:
        if factors is None:
            return jnp.sum(left, axis=0)[:, None]
        return jnp.linalg.multi_dot([left.T, factors[0], own])

    predicted, anomalies = factors or (None, None)
    return partition.sweep(work, for_globals, (left, predicted), anomalies)


def reached(partition: Partition, observed: Bool[Array, " p"]) -> Bool[Array, " d"]:
    def work(blocks: Blocks, _: Blocked, observed: Bool[Array, " p"]) -> Blocked:
        def add(tile: Tile, found: Blocked) -> Blocked:
            counts = tile.reaches() & tile.take(observed)[:, :, None]
            return found | jnp.any(counts, axis=1, keepdims=True)

        nothing = jnp.zeros(blocks.shape, bool)[:, None]
        return blocks.fold(add, nothing, min(blocks.sizes.usual, _WIDEST_TILE), False)

    return lax.stop_gradient(partition).sweep(work, lambda _: jnp.any(observed), observed)[0]
