"""Inside a user's `shard_map`, which wants each loop and branch to mark what varies by shard."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from . import traces
from .types import AnyArray, PyTree, Tree


def on_each_shard(function: Callable[..., Tree], *arguments: PyTree) -> Tree:
    """Call a function of arrays in which no shard talks to another.

    It is traced as for one shard, and all that goes in or comes out is marked as varying.
    """
    is_inside = jax.sharding.get_abstract_mesh().manual_axes
    leaves = jax.tree.leaves(arguments) if is_inside else []
    if not (axes := frozenset().union(*map(traces.varying_axes, leaves))):
        return function(*arguments)

    def pulled_back(arguments: PyTree, changes: PyTree) -> PyTree:
        results, pull = jax.vjp(function, *arguments)
        return _inexact(pull(jax.tree.map(_or_unchanging, results, changes)))

    @jax.custom_vjp
    def run(arguments: PyTree) -> Tree:
        return _as_for_one(axes, function, *arguments)

    run.defvjp(
        lambda arguments: (run(arguments), arguments),
        lambda arguments, changes: (_as_for_one(axes, pulled_back, arguments, _inexact(changes)),),
    )
    return run(jax.tree.map(functools.partial(_marked, axes), arguments))


def _as_for_one(axes: frozenset[str], function: Callable[..., Tree], *arguments: PyTree) -> Tree:
    bare = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), arguments)
    jaxpr, shapes = jax.make_jaxpr(jax.jit(function), return_shape=True)(*bare)
    results = traces.as_function(jaxpr)(*jax.tree.leaves(arguments))
    return jax.tree.structure(shapes).unflatten(_marked(axes, result) for result in results)


def _marked(axes: frozenset[str], array: AnyArray) -> AnyArray:
    missing = tuple(sorted(axes - traces.varying_axes(array)))
    return jax.lax.pcast(jnp.asarray(array), missing, to="varying") if missing else array


def _inexact(changes: PyTree) -> PyTree:
    return jax.tree.map(lambda x: None if x.dtype == jax.dtypes.float0 else x, changes)


def _or_unchanging(result: AnyArray, change: AnyArray | None) -> AnyArray:
    return np.zeros(result.shape, jax.dtypes.float0) if change is None else change
