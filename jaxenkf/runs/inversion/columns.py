"""Work through many parameters a block at a time.

On a CPU, a fresh array the size of a large ensemble costs more than the arithmetic that fills it.
"""

from collections.abc import Callable

import jax
from jax import lax
from jaxtyping import Array

from ...base.types import Index, Tree
from ...numerics.ensembles import Members

BLOCK = 4096  # parameters


def is_large(parameters: int) -> bool:
    return parameters > BLOCK and jax.default_backend() == "cpu"


def by_columns(function: Callable[[Members, Tree], Tree], ensemble: Members, whole: Tree) -> Tree:
    """`function(ensemble, whole)`, written over `whole`, whose last axes are the parameters'."""
    size = ensemble.shape[1]
    if not is_large(size):
        return function(ensemble, whole)

    def fill(start: Index, width: int, whole: Tree) -> Tree:
        def take(array: Array) -> Array:
            return lax.dynamic_slice_in_dim(array, start, width, array.ndim - 1)

        def put(array: Array, part: Array) -> Array:
            return lax.dynamic_update_slice_in_dim(array, part, start, array.ndim - 1)

        return jax.tree.map(put, whole, function(take(ensemble), jax.tree.map(take, whole)))

    count, rest = divmod(size, BLOCK)
    whole = lax.fori_loop(0, count, lambda n, whole: fill(n * BLOCK, BLOCK, whole), whole)
    return fill(size - rest, rest, whole) if rest else whole
