"""Go through the state in blocks of close variables, each with the observations near it."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Shaped

from ...base.types import Index, Tree
from .cells import Candidates
from .loops import repeat
from .search import BLOCK
from .weights import Metric, Points

_BATCH_ON_CPU = 4  # blocks: their matrices stay in cache
_ELEMENTS_ON_ACCELERATOR = 2**24

Columns = Shaped[Array, "rows d"]
Blocked = Shaped[Array, "batch rows size"]


class Tile(NamedTuple):
    """Some of the observations near each block of a batch. Padding has no position."""

    indices: Int[Array, "batch width"] | None
    variables: Points
    observations: Points
    metric: Metric

    def take(self, rows: Shaped[Array, "p *rest"]) -> Shaped[Array, "batch width *rest"]:
        if self.indices is None:
            return jnp.broadcast_to(rows[None], (self.variables.shape[2], *rows.shape))
        return rows.at[self.indices].get(mode="promise_in_bounds", wrap_negative_indices=False)

    def weights(self) -> Float[Array, "batch width size"]:
        return self.metric.weights(self.observations[..., None], self.variables[..., None, :])

    def reaches(self) -> Bool[Array, "batch width size"]:
        return self.metric.reaches(self.observations[..., None], self.variables[..., None, :])


class Sizes(NamedTuple):
    """How many candidates blocks have, as far as that is known before they are traced.

    Attributes:
        usual: Of a typical block that has any.
        most: No block has more.
        counts: Each block's, in increasing order, unless the observations move.
    """

    usual: int
    most: int
    counts: tuple[int, ...] | None


class Blocks(eqx.Module):
    """The blocks of one row, or a batch of them. With no `candidates`, all observations count."""

    variables: Int[Array, "blocks size"]
    candidates: Candidates | None
    state: Points
    observations: Points
    metric: Metric
    sizes: Sizes = eqx.field(static=True)

    @property
    def count(self) -> Index:
        """How many candidates the fullest block has."""
        return self.sizes.most if self.candidates is None else jnp.max(self.candidates.counts)

    def of(self, numbers: Int[Array, " batch"]) -> "Blocks":
        candidates = self.candidates and self.candidates.of(numbers)
        shared = self.state, self.observations, self.metric, self.sizes
        return Blocks(self.variables[numbers], candidates, *shared)

    def take(self, columns: Columns) -> Blocked:
        """The columns of these blocks' variables."""
        if self.candidates is None and self.variables.shape == (1, columns.shape[1]):
            return columns[None]
        taken = columns.at[:, self.variables]
        return taken.get(mode="promise_in_bounds", wrap_negative_indices=False).swapaxes(0, 1)

    def tile(self, first: Index, width: int) -> Tile:
        size = self.observations.shape[-1]
        flat = self.take(self.state.reshape(-1, self.state.shape[-1])).swapaxes(0, 1)
        variables = flat.reshape(*self.state.shape[:2], *self.variables.shape)
        if self.candidates is not None:
            indices, is_real = self.candidates.tile(first, width)
        elif width == size and isinstance(first, int) and first == 0:
            return Tile(None, variables, self.observations[:, :, None], self.metric)
        else:
            slots = jnp.broadcast_to(
                (first + jnp.arange(width))[None], (len(self.variables), width)
            )
            indices, is_real = jnp.minimum(slots, size - 1), slots < size
        places = jnp.take(self.observations, indices, axis=2, mode="clip")
        return Tile(
            indices, variables, jnp.where(is_real[None, None], places, jnp.nan), self.metric
        )

    def fold(
        self, add: Callable[[Tile, Tree], Tree], total: Tree, width: int, is_differentiated: bool
    ) -> Tree:
        """Take in all candidates, `width` at a time."""
        width = min(width, self.sizes.most)

        def step(number: Index, total: Tree) -> Tree:
            return add(self.tile(number * width, width), total)

        count, most = -(-self.count // width), -(-self.sizes.most // width)
        return repeat(step, total, count, most, is_differentiated)


class Partition(eqx.Module):
    """The whole state: its blocks, its global variables, and the way back from them."""

    blocks: Blocks
    everywhere: Int[Array, " globals"] | None = None
    slots: Int[Array, " d"] | None = None

    def sweep(
        self,
        work: Callable[[Blocks], Blocked],
        for_globals: Callable[[Int[Array, " globals"]], Shaped[Array, "rows globals"]],
        rows: int,
    ) -> Columns:
        """A column of results for each variable. `rows` sizes the batches."""
        blocks, size = self.blocks, self.blocks.state.shape[-1]
        count, length = blocks.variables.shape
        batches = -(-count // batch_size(rows, blocks.sizes))
        places = None
        if batches == 1:
            results = work(blocks)
        else:
            order, places = _by_count(blocks, batches)
            one = jax.checkpoint(lambda numbers: work(blocks.of(numbers)), prevent_cse=False)
            results = lax.map(one, order)
            results = results.reshape(-1, *results.shape[2:])
        if self.slots is None:
            return results.swapaxes(0, 1).reshape(results.shape[1], -1)[:, :size]
        block, lane = jnp.minimum(self.slots // length, count - 1), self.slots % length
        columns = _gathered(results, block if places is None else places[block], lane)
        if self.everywhere is None or not len(self.everywhere):
            return columns
        return columns.at[:, self.everywhere].set(for_globals(self.everywhere))


def _gathered(results: Blocked, block: Int[Array, " d"], lane: Int[Array, " d"]) -> Columns:
    taken = results.swapaxes(0, 1).at[:, block, lane]
    return taken.get(mode="promise_in_bounds", wrap_negative_indices=False)


def batch_size(rows: int, sizes: Sizes) -> int:
    if jax.default_backend() == "cpu":
        return _BATCH_ON_CPU
    return max(1, _ELEMENTS_ON_ACCELERATOR // (BLOCK * rows * (rows + sizes.usual)))


def _by_count(blocks: Blocks, batches: int) -> tuple[Int[Array, "batches batch"], Array | None]:
    """Batches of blocks with about as many candidates, and each block's place among them."""
    count = len(blocks.variables)
    ranks = np.minimum(np.arange(batches * -(-count // batches)), count - 1).reshape(batches, -1)
    if blocks.candidates is None:
        return jnp.asarray(ranks, jnp.int32), None
    order = jnp.argsort(blocks.candidates.counts).astype(jnp.int32)
    return order[ranks], jnp.zeros_like(order).at[order].set(jnp.arange(count, dtype=jnp.int32))


def all_pairs(state: Points, observations: Points, metric: Metric, most: int) -> Partition:
    """Blocks of at `most` consecutive variables, each with every observation."""
    size, observed = state.shape[-1], observations.shape[-1]
    count = -(-size // most)
    variables = jnp.arange(count * -(-size // count), dtype=jnp.int32).reshape(count, -1)
    sizes = Sizes(observed, observed, (observed,))
    return Partition(Blocks(variables.clip(max=size - 1), None, state, observations, metric, sizes))
