"""Hints to JAX and XLA that change no result: rare branches, fusion, and shared work."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import PartitionSpec
from jaxtyping import Array, Bool, PyTree

from . import traces
from .internals import find, or_else
from .paths import paths
from .traces import Tree

_FUSED_TERMS, _MOST_PARTS = 32, 4
AXES = ("members", "variables")


@or_else(lambda values: values)
def barrier(values: Tree) -> Tree:
    """The same values, which XLA may not simplify together with what uses them."""
    return lax.optimization_barrier(values)


@or_else(lambda function: function)
def sequential_vmap(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """The same function, which `vmap` runs for one item after another."""
    return find("jax.custom_batching", "sequential_vmap")(function)


_is_firm = contextvars.ContextVar("is_firm", default=False)


@contextlib.contextmanager
def firm_barriers() -> Iterator[None]:
    """For lanes in a program that the user compiles, perhaps without our options.

    XLA then drops each barrier before fusion, and draws every random number once for each use.
    """
    token = _is_firm.set(True)
    try:
        yield
    finally:
        _is_firm.reset(token)


@or_else(barrier)
def replayed_barrier(values: Tree) -> Tree:
    """Among `firm_barriers`, a call that XLA may not inline."""
    if not _is_firm.get():
        return barrier(values)
    with find("jax.experimental.xla_metadata", "set_xla_metadata")(inlineable="false"):
        return jax.jit(lambda values: barrier(values))(values)


def materialize(values: Tree) -> Tree:
    """The same values, stored, and not computed anew for each use."""
    return barrier(values) if paths().tuned else values


def short_sum(terms: Array, axis: int) -> Array:
    """`jnp.sum`. XLA would store all terms of a sum of over 32, and then add them one by one."""
    parts = -(-terms.shape[axis] // _FUSED_TERMS)
    if not 1 < parts <= _MOST_PARTS or not paths().tuned:
        return jnp.sum(terms, axis)
    first, *others = (jnp.sum(part, axis) for part in jnp.array_split(terms, parts, axis))
    return sum(others, first)


@or_else(lambda flag: flag)  # under `vmap`, both sides of a branch then run
def _any_mapped(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    shared = find("jax.custom_batching", "custom_vmap")(lambda flag: flag)
    shared.def_vmap(lambda size, mapped, flags: (shared(jnp.any(flags)), False))
    return shared(flag)


@jax.jit
def anywhere_mapped(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """The flag itself. Where it is mapped, whether any is set, as one value for all."""
    return _any_mapped(flag)


def guarded_cond(needed: Bool[Array, ""] | bool, rare: Callable[[], Tree], usual: Tree) -> Tree:
    """`rare()` where it is `needed`, and elsewhere `usual`, which has the same shapes.

    Under `vmap`, `rare` runs only if some element needs it. On the lanes it runs for just those
    lanes, one by one, and it has no say in how a program is laid out.
    """

    def rare_branch() -> Tree:
        return lax.cond(needed, rare, lambda: usual)

    recomputed = jax.checkpoint(jax.jit(rare_branch), prevent_cse=False)  # so no gradient stores it
    return lax.cond(anywhere_mapped(jnp.asarray(needed)), recomputed, lambda: usual)


def is_shared_flag(equation: traces.Equation) -> bool:
    return traces.called_name(equation) == "anywhere_mapped"


def is_rare_branch(equation: traces.Equation) -> bool:
    return traces.called_name(equation) == "rare_branch"


Ensemble = TypeVar("Ensemble", bound=jax.Array)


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
