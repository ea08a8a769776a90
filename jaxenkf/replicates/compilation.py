"""Trace a function once, compile it with options that suit it, and remember the result."""

import collections
import dataclasses
import functools
import re
import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import equinox as eqx
import jax

from ..base import traces
from ..base.parts import numbers_as_arrays
from .blas import single_threaded_blas
from .footprint import Footprint, check_memory, measure

Value = TypeVar("Value")

_CACHE_ENTRIES = 64
_cache: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
_cache_lock = threading.Lock()

_WORTH_SPLITTING = 2**18  # elements; on smaller arrays, waking a thread costs more than it saves
_ONE_KERNEL = 2**13  # elements
_BATCHED_LAPACK = re.compile(r"@lapack_.*: \(tensor<((?:\d+x)+)\d+x\d+x[a-z]")


class Call:
    """A function with its arguments, split into arrays and what is fixed at compile time."""

    def __init__(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        leaves, self._structure = jax.tree.flatten(numbers_as_arrays(arguments))
        self._function = function
        self._fixed = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
        self.arrays = [leaf for leaf in leaves if eqx.is_array(leaf)]

    def __call__(self, arrays: list[Any], *more: Any) -> Any:
        remaining = iter(arrays)
        leaves = [next(remaining) if leaf is None else leaf for leaf in self._fixed]
        return precisely(self._function, *self._structure.unflatten(leaves), *more)

    def signature(self) -> Hashable:
        types = tuple((array.shape, jax.typeof(array).dtype) for array in self.arrays)
        fixed = tuple((type(leaf), leaf) for leaf in self._fixed)
        precision = jax.dtypes.canonicalize_dtype(float)
        return self._function, self._structure, fixed, types, precision, default_device()


def precisely(function: Callable[..., Value], *arguments: Any) -> Value:
    """Trace with full-precision matrix products, which accelerators otherwise round."""
    with jax.default_matmul_precision("highest"):
        return function(*arguments)


def default_device() -> Any:
    chosen = jax.default_device.value
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


def remembered(key: Hashable, build: Callable[[], Value]) -> Value:
    with _cache_lock:
        if key in _cache:
            _cache.move_to_end(key)
            return _cache[key]
    value = build()
    with _cache_lock:
        _cache[key] = value
        if len(_cache) > _CACHE_ENTRIES:
            _cache.popitem(last=False)
    return value


def calls_batched_lapack(lowered: Any) -> bool:
    """Whether two runs at once could deadlock.

    A batched LAPACK call waits on the thread pool that it runs in. In JAX 0.10.2, as many callers
    as cores then wait for ever. Calls on a single matrix do not wait.
    """
    batches = _BATCHED_LAPACK.findall(lowered.as_text())
    return any(set(batch[:-1].split("x")) != {"1"} for batch in batches)


@functools.cache
def _accepts(option: str, value: Any) -> bool:
    """XLA's options come and go, and none of ours changes a result beyond rounding."""
    try:
        jax.jit(lambda x: x).lower(0).compile({option: value})
    except (jax.errors.JaxRuntimeError, ValueError):
        return False
    return True


def compile_for_device(lowered: Any, footprint: Footprint) -> Any:
    if default_device().platform != "cpu":
        return lowered.compile()
    # Keep `optimization_barrier` until after fusion, or shared results are computed once per use.
    skipped = ["cse_barrier_expander"]
    # A loop made into one kernel is faster only on short arrays. Older JAX fails on its barriers.
    if footprint.widest > _ONE_KERNEL or jax.__version_info__ < (0, 12, 1):
        skipped.append("small-while-loop-hoisting")
    if footprint.widest < _WORTH_SPLITTING:
        skipped.append("cpu-parallel-task-assigner")
    options = {
        "xla_cpu_prefer_vector_width": 512,
        "xla_disable_hlo_passes": ",".join(skipped),
        # The library's products are fast, but its reductions are slower than fused loops.
        "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    }
    try:
        return lowered.compile({name: x for name, x in options.items() if _accepts(name, x)})
    except jax.errors.JaxRuntimeError:  # the options are for speed alone, and XLA may change them
        return lowered.compile()


@dataclasses.dataclass(frozen=True)
class Traced:
    jaxpr: Any
    shapes: Any
    footprint: Footprint

    def unflatten(self, leaves: list[Any]) -> Any:
        return jax.tree.unflatten(jax.tree.structure(self.shapes), leaves)


def trace(call: Call, *more: Any) -> Traced:
    jaxpr, shapes = jax.make_jaxpr(call, return_shape=True)(call.arrays, *more)
    return Traced(jaxpr, shapes, measure(jaxpr))


def run_once(function: Callable[..., Value], *arguments: Any) -> Value:
    """Like `equinox.filter_jit`, with a check of memory and, outside any `jit`, tuned options."""
    if traces.under_transformation():
        return eqx.filter_jit(precisely)(function, *arguments)
    call, device = Call(function, arguments), default_device()

    def build() -> tuple[Traced, Any]:
        traced = trace(call)
        check_memory(traced.footprint.working_bytes, "One run", device)
        program = jax.jit(traces.as_function(traced.jaxpr))
        lowered = program.lower(*jax.device_put(call.arrays, device))
        return traced, compile_for_device(lowered, traced.footprint)

    traced, compiled = remembered(("once", call.signature()), build)
    arrays = jax.device_put(call.arrays, device)
    if traced.footprint.widest >= _WORTH_SPLITTING or not traced.footprint.factors:
        return traced.unflatten(compiled(*arrays))
    with single_threaded_blas():
        return traced.unflatten(jax.block_until_ready(compiled(*arrays)))
