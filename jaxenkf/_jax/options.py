"""The XLA options that our programs are compiled with."""

import functools

import jax
from jax.stages import Compiled, Lowered
from jaxtyping import PyTree

from .footprint import Footprint
from .paths import default_device

WORTH_SPLITTING = 2**18  # elements; on smaller arrays, waking a thread costs more than it saves
_ONE_KERNEL = 2**13  # elements


@functools.cache
def _accepts(option: str, value: PyTree) -> bool:
    """XLA's options come and go, and none of ours changes a result beyond rounding."""
    try:
        jax.jit(lambda x: x).lower(0).compile({option: value})
    except (jax.errors.JaxRuntimeError, ValueError):
        return False
    return True


def compile_for_device(lowered: Lowered, footprint: Footprint, threaded: bool = True) -> Compiled:
    """A program that is not `threaded` is called from several threads at once."""
    if default_device().platform != "cpu":
        return lowered.compile()
    # Keep `optimization_barrier` until after fusion, or shared results are computed once per use.
    skipped = ["cse_barrier_expander"]
    # A loop made into one kernel is faster only on short arrays. Older JAX fails on its barriers.
    if footprint.widest > _ONE_KERNEL or jax.__version_info__ < (0, 12, 1):
        skipped.append("small-while-loop-hoisting")
    if footprint.widest < WORTH_SPLITTING or not threaded:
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
