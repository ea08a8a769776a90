"""How much memory there is, and the refusal of work that would not fit."""

import contextlib
import ctypes
import math
import os
import re
import sys
from pathlib import Path

from .._jax.paths import Device

_ASK_FOR_LESS = (
    "Ask for fewer `replicates`, `members` or `times`, or a coarser `reference_step`; with "
    "localization, use ETKF or EAKF and `max_half_width`."
)
_SURELY_FREE = 2**22  # bytes; asking the system takes as long as a small run
_ASSUMED_MEMORY = 2**40  # bytes, where the system does not say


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


def peak_host_memory() -> int:
    """The most bytes that this process has held, or 0 if the system does not say."""
    if hasattr(ctypes, "windll"):
        counters = (ctypes.c_size_t * 9)()  # PROCESS_MEMORY_COUNTERS; the second is the peak
        this_process, system = ctypes.c_void_p(-1), vars(ctypes)["windll"].kernel32
        system.K32GetProcessMemoryInfo(this_process, counters, ctypes.sizeof(counters))
        return counters[1]
    with contextlib.suppress(ImportError):
        import resource

        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        # Linux counts in kilobytes, and starts at the size of the parent process.
        return _linux_figure("self/status", "VmHWM") or peak * (
            1 if sys.platform == "darwin" else 1024
        )
    return 0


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
