"""How an ensemble lies on the devices of a `jax.sharding` mesh."""

from typing import TypeVar

import jax
from jax.sharding import PartitionSpec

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
