"""How much memory and work a traced function needs, known before it is compiled."""

import contextlib
import ctypes
import dataclasses
import math
import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import TypeAlias

import jax

from . import traces
from .hints import is_rare_branch

Device: TypeAlias = jax.Device  # pyright: ignore[reportInvalidTypeForm]

_LIVE_COPIES = 3  # of the largest array: an operand, a result and a carried copy
_FACTORIZATIONS = {"cholesky", "eigh", "svd", "lu", "qr", "geqrf", "triangular_solve", "fft"}
_TINY_PRODUCT = 4096  # multiply–adds
_TINY_ARRAY = 1024  # elements
_MUCH = 0.1  # of all work
_ASK_FOR_LESS = (
    "Ask for fewer `replicates`, `members` or `times`, or a coarser `reference_step`; with "
    "localization, use ETKF or EAKF and `max_half_width`."
)
_SURELY_FREE = 2**22  # bytes; asking the system takes as long as a small run
_ASSUMED_MEMORY = 2**40  # bytes, where the system does not say


@dataclasses.dataclass(frozen=True)
class Footprint:
    """Rough figures for one run. `tiny` means that a step alone cannot fill SIMD lanes.

    `factors` means that a step factors a matrix, or calls a like routine. A branch that is
    `rarely` taken counts for memory and `may_factor` alone.
    `calls_host` means that Python runs inside it.
    """

    working_bytes: int
    work: int
    widest: int
    tiny: bool
    factors: bool
    calls_host: bool = False
    may_factor: bool = False


def _multiply_adds(equation: traces.Equation) -> int:
    if equation.primitive.name != "dot_general":
        return 0
    summed = equation.params["dimension_numbers"][0][0]
    length = math.prod(traces.shape(equation.invars[0])[axis] for axis in summed)
    return traces.size(equation.outvars[0]) * length


def _elements(equation: traces.Equation) -> int:
    """How many it computes. Rows that it only stacks or stores count where they are made."""
    if equation.primitive.name in ("scan", "dynamic_update_slice"):
        return 0
    return max(map(traces.size, equation.outvars), default=0)


def _cost(equation: traces.Equation) -> int:
    return _elements(equation) + _multiply_adds(equation) // 4


def _work(repeated: Iterable[tuple[traces.Equation, int]]) -> int:
    return 1 + sum(repeats * _cost(equation) for equation, repeats in repeated)


def certain_work(jaxpr: traces.Jaxpr) -> int:
    """Array elements that are computed whichever way the branches go."""
    return _work(traces.equations(jaxpr, skip=lambda equation: equation.primitive.name == "cond"))


def measure(jaxpr: traces.Jaxpr) -> Footprint:
    usual = list(traces.equations(jaxpr, skip=is_rare_branch))
    work = _work(usual)
    looped = [equation for equation, repeats in usual if repeats > 1]
    single = [equation for equation, repeats in usual if repeats == 1]
    widest = max(map(_elements, looped), default=0)
    factors = any(equation.primitive.name in _FACTORIZATIONS for equation in looped)
    tiny = 0 < widest <= _TINY_ARRAY and not factors
    tiny &= all(_multiply_adds(equation) <= _TINY_PRODUCT for equation in looped)
    if sum(map(_cost, single)) > _MUCH * work:  # one row or one analysis has no loop around it
        widest = max([widest, *map(_elements, single)])
    every = [equation for equation, _ in traces.equations(jaxpr)]
    largest = max((traces.nbytes(x) for equation in every for x in equation.outvars), default=0)
    outputs = sum(map(traces.nbytes, traces.outputs(jaxpr)))
    working = max(_LIVE_COPIES * largest, outputs + largest, 1)
    calls_host = any(map(traces.calls_host, every))
    may_factor = any(equation.primitive.name in _FACTORIZATIONS for equation in every)
    return Footprint(working, work, widest, tiny, factors, calls_host, may_factor)


def group_limit(root: Path = Path("/")) -> float:
    """The least memory limit of this process's control group and of those above it.

    A container's is at the top. SLURM and systemd set theirs further down.
    """
    limits = [math.inf]
    for line in _text(root / "proc/self/cgroup").splitlines() or ["0::/"]:
        _, controllers, name = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        file = "memory.limit_in_bytes" if controllers else "memory.max"  # versions 1 and 2
        group = Path(name.lstrip("/"))
        for folder in (group, *group.parents):
            limit = _text(root / "sys/fs/cgroup" / controllers / folder / file).strip()
            limits += [int(limit)] if limit.isdigit() else []
    return min(limits)


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _linux_figure(file: str, name: str) -> int:
    """A size in bytes from a file under /proc, or 0 where there is none."""
    found = re.search(rf"^{name}:\s*(\d+) kB", _text(Path("/proc", file)), re.MULTILINE)
    return 1024 * int(found[1]) if found else 0


def _physical_memory() -> float:
    with contextlib.suppress(AttributeError, ValueError, OSError):
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    kilobytes = ctypes.c_ulonglong()
    if hasattr(ctypes, "windll"):
        system = vars(ctypes)["windll"].kernel32
        system.GetPhysicallyInstalledSystemMemory(ctypes.byref(kilobytes))
    return 1024 * kilobytes.value or _linux_figure("meminfo", "MemTotal") or _ASSUMED_MEMORY


def _left_under_ulimit() -> float:
    """`ulimit -v` and `-d` count all that the process has mapped, which for JAX is gigabytes."""
    limits = _text(Path("/proc/self/limits"))
    left = [
        max(int(found[1]) - _linux_figure("self/status", used), 0)
        for name, used in (("address space", "VmSize"), ("data size", "VmData"))
        if (found := re.search(rf"^Max {name}\s+(\d+)", limits, re.MULTILINE))
    ]
    return min(left, default=math.inf)


def host_memory() -> float:
    return min(_physical_memory(), group_limit())


def mapped_regions() -> int:
    """Each compiled kernel takes a few, and Linux ends a process that has more than 65,530."""
    return _text(Path("/proc/self/maps")).count("\n")


def device_memory(device: Device) -> float:
    return (device.memory_stats() or {}).get("bytes_limit") or host_memory()


def check_memory(
    needed: float, what: str, device: Device | None = None, remedy: str = _ASK_FOR_LESS
) -> None:
    if needed < _SURELY_FREE:
        return
    available = host_memory() if device is None else device_memory(device)
    if device is None or device.platform == "cpu":
        available = min(available, _left_under_ulimit())
    if needed > available:
        raise ValueError(
            f"{what} would need about {needed / 2**30:,.1f} GiB of memory, and there are "
            f"{available / 2**30:,.1f}. {remedy}"
        )
