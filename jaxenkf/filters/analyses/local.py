"""Solve one small problem for each state variable, a block of variables at a time."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ...numerics.ensembles import Members
from ...numerics.fusion import once
from ...numerics.lanes.replay import vmap_small
from ...numerics.roots import safe_sqrt
from ..localization.taper import Neighbours

_BLOCK = 64  # variables: on a CPU, a block's matrices stay in cache
_ELEMENTS_ON_ACCELERATOR = 2**24
_MOST_ROWS_IN_LANES = 17


def per_variable(
    solve: Callable[
        [Float[Array, "members 1"], Float[Array, "rows width"]], Float[Array, "members 1"]
    ],
    anomalies: Members,
    columns: Float[Array, "rows targets"],
    neighbours: Neighbours,
) -> Members:
    """`solve(a variable's anomalies, its neighbours' columns times the roots of their weights)`."""
    (members, size), width = anomalies.shape, neighbours.weights.shape[1]

    def one(
        own: Float[Array, " members"], near: Float[Array, "rows width"]
    ) -> Float[Array, " members"]:
        return solve(own[:, None], near)[:, 0]

    in_lanes = len(columns) <= _MOST_ROWS_IN_LANES
    mapped = vmap_small(one) if in_lanes else jax.vmap(one, in_axes=-1, out_axes=-1)

    def block(parts: tuple) -> Float[Array, "members block"]:
        own, indices, weights = parts
        near = columns[:, :, None] if indices is None else _take_columns(columns, indices)
        return mapped(own, once(near * safe_sqrt(weights)[None]))

    on_cpu = jax.default_backend() == "cpu"
    most = _BLOCK if on_cpu else max(1, _ELEMENTS_ON_ACCELERATOR // (members * (members + width)))
    parts = (anomalies, *(None if x is None else x.T for x in neighbours))
    if size <= most:
        return block(parts)
    count = -(-size // most)
    length = -(-size // count)

    def split(x: Array) -> Array:
        padded = jnp.pad(x, ((0, 0), (0, count * length - size)), mode="edge")
        return padded.reshape(len(x), count, length).swapaxes(0, 1)

    blocks = lax.map(jax.checkpoint(block), jax.tree.map(split, parts))
    return blocks.swapaxes(0, 1).reshape(members, -1)[:, :size]


def _take_columns(
    columns: Float[Array, "rows n"], indices: Array
) -> Float[Array, "rows width block"]:
    return columns.at[:, indices].get(mode="promise_in_bounds", wrap_negative_indices=False)
