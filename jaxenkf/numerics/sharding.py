"""How work is shared: among the devices of a `jax.sharding` mesh, and among a CPU's cores."""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax.sharding import PartitionSpec

from ..base import traces
from ..base.types import PyTree

Ensemble = TypeVar("Ensemble", bound=jax.Array)

AXES = ("members", "variables")


def is_sharded() -> bool:
    """Whether the compiler may split what is being traced among devices."""
    return bool(jax.sharding.get_abstract_mesh().auto_axes)


def sharded(ensemble: Ensemble) -> Ensemble:
    """A `(members, d)` array, split along those axes of the mesh in force that bear these names."""
    present = jax.sharding.get_abstract_mesh().auto_axes
    if not any(name in present for name in AXES):
        return ensemble
    spec = PartitionSpec(*(name if name in present else None for name in AXES))
    return jax.lax.with_sharding_constraint(ensemble, spec)


def map_on_cores(function: Callable[[PyTree], PyTree], stacks: PyTree) -> PyTree:
    """`lax.map`, for milliseconds of work or more. A single run on a CPU shares it among cores."""

    def independent_map(stacks: PyTree) -> PyTree:
        return jax.lax.map(function, stacks)

    return jax.jit(independent_map)(stacks)


def is_independent_map(equation: traces.Equation) -> bool:
    """A reverse derivative bears the name too, but carries sums from turn to turn."""
    if traces.called_name(equation) != "independent_map" or equation.effects:
        return False
    inner = traces.open_jaxpr(equation.params["jaxpr"])[0].eqns
    carried = [traces.scan_inputs(each)[1] for each in inner if each.primitive.name == "scan"]
    return carried == [0]
