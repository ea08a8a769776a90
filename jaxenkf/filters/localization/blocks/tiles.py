"""Blocks of close variables, each with the observations near it."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Shaped

from ....base.types import Index, Tree
from ....numerics.fusion import once
from ..weights import Metric, Points
from .cells import Candidates
from .loops import repeat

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
        return self.metric.weights(*self._pairs())

    def reaches(self) -> Bool[Array, "batch width size"]:
        return self.metric.reaches(*self._pairs())

    def _pairs(self) -> tuple[Points, Points]:
        observations, variables = self.observations, self.variables
        if self.indices is not None:  # fused with their lookup, they would not be vectorized
            observations, variables = once((observations, variables))
        return observations[..., None], variables[..., None, :]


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
    """Some blocks of one row. With no `candidates`, all observations count.

    Attributes:
        points: Of the blocks' variables, `(parts, space, blocks, size)`.
    """

    points: Points
    candidates: Candidates | None
    observations: Points
    metric: Metric
    sizes: Sizes = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, ...]:
        """How many blocks there are, and how many variables each has."""
        return self.points.shape[2:]

    @property
    def count(self) -> Index:
        """How many candidates the fullest block has."""
        return self.sizes.most if self.candidates is None else jnp.max(self.candidates.counts)

    def of(self, numbers: Int[Array, " batch"]) -> "Blocks":
        points = jnp.take(self.points, numbers, axis=2, mode="clip")
        candidates = self.candidates and self.candidates.of(numbers)
        return Blocks(points, candidates, self.observations, self.metric, self.sizes)

    def tile(self, first: Index, width: int) -> Tile:
        size = self.observations.shape[-1]
        if self.candidates is not None:
            indices, is_real = self.candidates.tile(first, width)
        elif width == size:
            return Tile(None, self.points, self.observations[:, :, None], self.metric)
        else:
            slots = jnp.broadcast_to((first + jnp.arange(width))[None], (self.shape[0], width))
            indices, is_real = jnp.minimum(slots, size - 1), slots < size
        places = jnp.take(self.observations, indices, axis=2, mode="clip")
        places = jnp.where(is_real[None, None], places, jnp.nan)
        return Tile(indices, self.points, places, self.metric)

    def fold(
        self, add: Callable[[Tile, Tree], Tree], total: Tree, width: int, is_differentiated: bool
    ) -> Tree:
        """Take in all candidates, `width` at a time."""
        width = min(width, self.sizes.most)

        def step(number: Index, total: Tree) -> Tree:
            return add(self.tile(number * width, width), total)

        count, most = -(-self.count // width), -(-self.sizes.most // width)
        return repeat(step, total, count, most, is_differentiated)
