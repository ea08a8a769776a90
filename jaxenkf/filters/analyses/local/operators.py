"""Products with `G − I = Y W Yᵀ / n`, for all variables of a batch of blocks at once.

A block of close variables shares the columns of `Y`. So a product is two dense products with the
weights between them; or one dense product forms all their matrices, if these are small.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ....base.types import PyTree
from ....numerics.fusion import once, short_sum
from ....numerics.roots import nonzero
from ...localization.blocks.tiles import Blocked, Blocks, Tile
from ..evidence import Predicted
from .series import Accuracy

_TILE = 64  # observations
_ROUNDING = 1.001  # of a bound in float32
_MOST_MEMBERS = 28  # for a block's matrices to stay in cache

PerVariable = Float[Array, "batch size"]


class Observations(NamedTuple):
    """`Y`'s columns as directions and sizes, so that no product of them leaves float32's range.

    `Y W Yᵀ / n` weighs the directions by `W strengths`, and `Y W δ / n` by `W pulls`.
    """

    directions: Float[Array, "p members"]
    strengths: Float[Array, " p"]
    pulls: Float[Array, " p"]


def observations_of(predicted: Predicted, innovation: Float[Array, " p"]) -> Observations:
    lengths = nonzero(jnp.linalg.norm(lax.stop_gradient(predicted), axis=0))
    shares = lengths / (len(predicted) - 1)
    return once(Observations((predicted / lengths[None]).T, shares * lengths, shares * innovation))


class Problem(NamedTuple):
    """`G − I` for each variable of a batch.

    Attributes:
        bounds: On its eigenvalues: the Frobenius norm.
        pulls: `Y W δ / n`.
        operator: Its arrays, from a factor for each variable.
        multiply: Its product with vectors, from these arrays.
    """

    bounds: PerVariable
    pulls: Blocked
    operator: Callable[[PerVariable], PyTree]
    multiply: Callable[[PyTree, Blocked], Blocked]


def factored(tile: Tile, rows: Observations, accuracy: Accuracy) -> Problem:
    """The bound comes from the directions' products, and is capped where no series is used."""
    directions, strengths, pulls = map(tile.take, rows)
    across, weights = once((directions.mT, tile.weights()))
    scaled = weights * strengths[:, :, None]
    left, right, capped = (
        lax.stop_gradient(x).astype(jnp.float32 if accuracy.mixed else float)
        for x in (directions, across, jnp.minimum(scaled, 2 * accuracy.most))
    )
    squares = short_sum(capped * ((left @ right) ** 2 @ capped), axis=1)
    return Problem(
        _ROUNDING * jnp.sqrt(squares).astype(float),
        (across * pulls[:, None]) @ weights,
        lambda factors: (across, scaled * factors[:, None], directions),
        lambda parts, vectors: parts[0] @ (parts[1] * (parts[2] @ vectors)),
    )


def pays_to_form(members: int, width: int) -> bool:
    """For blocks with so many observations."""
    return members <= min(_MOST_MEMBERS, width / 2)


class Sums(NamedTuple):
    """The upper triangle of `G − I`, and `Y W δ / n`."""

    triangles: Blocked
    pulls: Blocked


def sums_of(blocks: Blocks, rows: Observations, width: float, is_differentiated: bool) -> Sums:
    """From one tile of this width, or from as many as it takes if that is infinite."""
    (batch, size), members = blocks.shape, rows.directions.shape[1]
    first, second = np.triu_indices(members)

    def of(tile: Tile) -> Sums:
        directions, strengths, pulls = map(tile.take, rows)
        across, weights = once((directions.mT, tile.weights()))
        pairs = across[:, first] * across[:, second]
        return Sums(pairs @ (weights * strengths[:, :, None]), (across * pulls[:, None]) @ weights)

    def add(tile: Tile, sums: Sums) -> Sums:
        return Sums(*map(jnp.add, sums, of(tile)))

    if width < np.inf:
        return of(blocks.tile(0, int(width)))
    nothing = Sums(*(jnp.zeros((batch, count, size)) for count in (len(first), members)))
    return blocks.fold(add, nothing, _TILE, is_differentiated)


def formed(sums: Sums) -> Problem:
    members = sums.pulls.shape[1]
    upper, places = np.triu_indices(members), np.zeros((members, members), np.int32)
    places[upper] = places[upper[::-1]] = np.arange(len(upper[0]))
    counts = np.where(np.equal(*upper), 1.0, 2.0)
    return Problem(
        _ROUNDING * jnp.sqrt(counts @ lax.stop_gradient(sums.triangles) ** 2),
        sums.pulls,
        lambda factors: once(sums.triangles[:, places] * factors[:, None, None]),
        lambda matrices, vectors: short_sum(matrices * once(vectors)[:, None], axis=2),
    )
