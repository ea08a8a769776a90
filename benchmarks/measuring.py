"""Time and peak memory."""

import math
import multiprocessing
import os
import platform
import resource
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import jax

import jaxenkf as jk
from jaxenkf._jax.paths import cores
from jaxenkf.base.types import PyTree

CORES = cores()


class Timing(NamedTuple):
    """The best later call, what the first call took beyond it, and the last result."""

    seconds: float
    compile_seconds: float
    result: PyTree


def clocked(work: Callable[[], PyTree]) -> tuple[float, PyTree]:
    start = time.perf_counter()
    result = jax.block_until_ready(work())
    return time.perf_counter() - start, result


def timed(work: Callable[[], PyTree], repeats: int = 3) -> Timing:
    first, _ = clocked(work)
    seconds, results = zip(*(clocked(work) for _ in range(repeats)), strict=True)
    return Timing(min(seconds), max(0.0, first - min(seconds)), results[-1])


def timed_in_turn(
    works: Sequence[Callable[[], PyTree]], repeats: Sequence[int], rounds: int
) -> list[Timing]:
    """Each work `repeats` times a round, so that a machine whose speed drifts is fair to all."""
    firsts, best = [clocked(work) for work in works], [math.inf] * len(works)
    for _ in range(rounds):
        for number, (work, count) in enumerate(zip(works, repeats, strict=True)):
            best[number] = min(best[number], *(clocked(work)[0] for _ in range(count)))
    pairs = zip(best, firsts, strict=True)
    return [Timing(seconds, max(0.0, first - seconds), x) for seconds, (first, x) in pairs]


def processes(count: int) -> ProcessPoolExecutor:
    return ProcessPoolExecutor(count, multiprocessing.get_context("spawn"))


def _peak_bytes() -> int:
    try:  # Linux's `ru_maxrss` starts at the parent's size
        with open("/proc/self/status", encoding="ascii") as status:
            return 1024 * next(int(line.split()[1]) for line in status if "VmHWM" in line)
    except (OSError, StopIteration):
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        return peak if sys.platform == "darwin" else 1024 * peak


def _with_peak(function: Callable[..., PyTree], *arguments: PyTree) -> tuple[PyTree, float]:
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jk.StudyWarning)
    return function(*arguments), _peak_bytes() / 1e6


def in_fresh_process(function: Callable[..., PyTree], *arguments: PyTree) -> tuple[PyTree, float]:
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
