"""One run on the devices of a `jax.sharding` mesh, and inside the user's `shard_map`.

The kernels know nothing of meshes. They are traced on one whose axes are all automatic, where the
compiler splits each operation to follow the ensemble.
"""

import functools
from collections.abc import Callable

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from jax.stages import Lowered

from ..base import traces
from ..base.types import AnyArray, PyTree

Function = Callable[[list[AnyArray]], PyTree]

_GATHERED = 2**16  # elements; every process can read a result up to this size


def in_force(away: list[AnyArray]) -> Mesh | None:
    """The mesh that is set, or that arrays `away` from home lie on, with automatic axes."""
    mesh = None if jax.sharding.get_abstract_mesh().empty else jax.sharding.get_mesh()
    for array in away:
        if mesh is None and _is_spread(array):
            mesh = getattr(array.sharding, "mesh", None)  # pyright: ignore[reportAttributeAccessIssue]
    return None if mesh is None else _automatic(mesh)


@functools.lru_cache(16)
def _automatic(mesh: Mesh) -> Mesh:
    return Mesh(mesh.devices, mesh.axis_names, (AxisType.Auto,) * len(mesh.axis_names))


def _is_spread(array: AnyArray) -> bool:
    return isinstance(array, jax.Array) and len(array.sharding.device_set) > 1


def placed(arrays: list[AnyArray], mesh: Mesh) -> list[AnyArray]:
    """Arrays on this mesh keep their split, and others are copied to each device.

    NumPy arrays are left to the compiler, which sends each device only its own part.
    """

    def place(array: AnyArray) -> AnyArray:
        if not isinstance(array, jax.Array):
            return array
        sharding: PyTree = array.sharding
        is_here = isinstance(sharding, NamedSharding) and _automatic(sharding.mesh) == mesh  # pyright: ignore[reportArgumentType]
        wanted = NamedSharding(mesh, sharding.spec if is_here else PartitionSpec())
        return array if sharding == wanted else jax.device_put(array, wanted)

    return [place(array) for array in arrays]


def lowered(function: Callable[..., list[AnyArray]], arrays: list[AnyArray], mesh: Mesh) -> Lowered:
    def whole_if_small(result: AnyArray) -> AnyArray:
        is_small = result.size <= _GATHERED
        return jax.lax.with_sharding_constraint(result, PartitionSpec()) if is_small else result

    def run(*arrays: AnyArray) -> list[AnyArray]:
        return [whole_if_small(result) for result in function(*arrays)]

    return jax.jit(run).lower(*arrays)


def in_any_context(function: Function, arrays: list[AnyArray]) -> PyTree:
    """Call it inside a transformation, whatever the types of arrays there say of a mesh."""
    mesh = jax.sharding.get_abstract_mesh()
    if mesh.empty:
        meshes = (jax.typeof(array).sharding.mesh for array in arrays)
        mesh = next((other for other in meshes if other.explicit_axes), mesh)
    if mesh.explicit_axes:
        with jax.sharding.use_abstract_mesh(mesh):
            inner = functools.partial(in_any_context, function)
            return jax.sharding.auto_axes(
                inner, axes=mesh.explicit_axes, out_sharding=PartitionSpec()
            )(arrays)
    axes = frozenset().union(*map(traces.varying_axes, arrays)) if mesh.manual_axes else None
    return _on_each_shard(function, arrays, axes) if axes else function(arrays)


def _on_each_shard(function: Function, arrays: list[AnyArray], axes: frozenset[str]) -> PyTree:
    """`shard_map` wants each loop's start and each branch marked as varying between shards.

    No shard talks to another here. So the function is traced as for one, and all that goes in or
    comes out is marked.
    """

    def marked(array: AnyArray) -> AnyArray:
        missing = tuple(sorted(axes - traces.varying_axes(array)))
        return jax.lax.pcast(array, missing, to="varying") if missing else array

    def as_for_one(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
        bare = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), arguments)
        jaxpr, shapes = jax.make_jaxpr(jax.jit(function), return_shape=True)(*bare)
        results = traces.as_function(jaxpr)(*jax.tree.leaves(arguments))
        return jax.tree.structure(shapes).unflatten(map(marked, results))

    def pulled_back(arrays: list[AnyArray], changes: PyTree) -> PyTree:
        results, pull = jax.vjp(function, arrays)
        unchanging = functools.partial(np.zeros, dtype=jax.dtypes.float0)
        filled = jax.tree.map(
            lambda x, c: unchanging(x.shape) if c is None else c, results, changes
        )
        return _inexact(pull(filled))

    @jax.custom_vjp
    def run(arrays: list[AnyArray]) -> PyTree:
        return as_for_one(function, arrays)

    run.defvjp(
        lambda arrays: (run(arrays), arrays),
        lambda arrays, changes: as_for_one(pulled_back, arrays, _inexact(changes)),
    )
    return run([marked(jax.numpy.asarray(array)) for array in arrays])


def _inexact(changes: PyTree) -> PyTree:
    return jax.tree.map(lambda x: None if x.dtype == jax.dtypes.float0 else x, changes)
