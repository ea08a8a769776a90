"""Time and peak memory."""

import multiprocessing
import os
import platform
import resource
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import jax

import jaxenkf as jk
from jaxenkf.replicates.blocks import cores

CORES = cores()


class Timing(NamedTuple):
    """The best later call, what the first call took beyond it, and the last result."""

    seconds: float
    compile_seconds: float
    result: Any


def clocked(work: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(work())
    return time.perf_counter() - start, result


def timed(work: Callable[[], Any], repeats: int = 3) -> Timing:
    first, _ = clocked(work)
    seconds, results = zip(*(clocked(work) for _ in range(repeats)), strict=True)
    return Timing(min(seconds), max(0.0, first - min(seconds)), results[-1])


def processes(count: int) -> ProcessPoolExecutor:
    return ProcessPoolExecutor(count, multiprocessing.get_context("spawn"))


def _peak_bytes() -> int:
    try:  # Linux's `ru_maxrss` starts at the parent's size
        with open("/proc/self/status", encoding="ascii") as status:
            return 1024 * next(int(line.split()[1]) for line in status if "VmHWM" in line)
    except (OSError, StopIteration):
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        return peak if sys.platform == "darwin" else 1024 * peak


def _with_peak(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jk.StudyWarning)
    return function(*arguments), _peak_bytes() / 1e6


def in_fresh_process(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """The result, and the process's peak resident memory in MB."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # so that a GPU can be shared
    with processes(1) as pool:
        return pool.submit(_with_peak, function, *arguments).result()


def machine() -> str:
    device = jax.devices()[0]
    return (
        f"On {jax.device_count()} × {device.device_kind} with {CORES} cores "
        f"({platform.machine()}), Python {platform.python_version()}, JAX {jax.__version__}."
    )
