"""Work through many parameters a block at a time.

On a CPU, a fresh array the size of a large ensemble costs more than the arithmetic that fills it.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ...base.types import Index, Tree
from ...numerics.ensembles import Members

BLOCK = 4096  # parameters


def by_columns(function: Callable[[Members], Tree], ensemble: Members) -> Tree:
    """`function(ensemble)`, if it treats each parameter apart and keeps them on the last axis."""
    size = ensemble.shape[1]
    if size <= BLOCK or jax.default_backend() != "cpu":
        return function(ensemble)

    def fill(number: Index, whole: Tree) -> Tree:
        start = jnp.minimum(number * BLOCK, size - BLOCK)  # the last block overlaps the one before

        def put(array: Array, part: Array) -> Array:
            return lax.dynamic_update_slice_in_dim(array, part, start, array.ndim - 1)

        parts = function(lax.dynamic_slice_in_dim(ensemble, start, BLOCK, 1))
        return jax.tree.map(put, whole, parts)

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(function, ensemble))
    return lax.fori_loop(0, -(-size // BLOCK), fill, blank)
