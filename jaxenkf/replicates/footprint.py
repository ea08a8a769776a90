"""How much memory and work a traced function needs, known before it is compiled."""

import dataclasses
import math
import os
from pathlib import Path
from typing import Any

from ..base import traces

_LIVE_COPIES = 3  # of the largest array: an operand, a result and a carried copy
_FACTORIZATIONS = {"cholesky", "eigh", "svd", "lu", "qr", "geqrf", "triangular_solve", "fft"}
_TINY_PRODUCT = 4096  # multiply–adds
_TINY_ARRAY = 1024  # elements


@dataclasses.dataclass(frozen=True)
class Footprint:
    """Rough figures for one run. `tiny` means that a step alone cannot fill SIMD lanes.

    `factors` means that a step factors a matrix, or calls a like routine.
    """

    working_bytes: int
    work: int
    widest: int
    tiny: bool
    factors: bool


def _multiply_adds(equation: Any) -> int:
    if equation.primitive.name != "dot_general":
        return 0
    summed = equation.params["dimension_numbers"][0][0]
    length = math.prod(equation.invars[0].aval.shape[axis] for axis in summed)
    return traces.size(equation.outvars[0]) * length


def measure(jaxpr: Any) -> Footprint:
    largest = work = widest = 0
    tiny, factors = True, False
    for equation, repeats in traces.equations(jaxpr):
        elements = max(map(traces.size, equation.outvars), default=0)
        products = _multiply_adds(equation)
        largest = max(largest, *map(traces.nbytes, equation.outvars), 0)
        work += repeats * (elements + products // 4)
        if repeats > 1:
            widest = max(widest, elements)
            tiny &= products <= _TINY_PRODUCT
            factors |= equation.primitive.name in _FACTORIZATIONS
    outputs = sum(map(traces.nbytes, traces.open_jaxpr(jaxpr)[0].outvars))
    tiny &= 0 < widest <= _TINY_ARRAY and not factors
    return Footprint(
        max(_LIVE_COPIES * largest, outputs + largest, 1), work + 1, widest, tiny, factors
    )


def host_memory() -> float:
    try:
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return math.inf
    try:  # a container or a batch job may have less than the machine
        return min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return total


def device_memory(device: Any) -> float:
    return (device.memory_stats() or {}).get("bytes_limit") or host_memory()


def check_memory(needed: float, what: str, device: Any = None) -> None:
    available = host_memory() if device is None else device_memory(device)
    if needed > available:
        raise ValueError(
            f"{what} would need about {needed / 2**30:,.0f} GiB of memory, and there are "
            f"{available / 2**30:,.0f}. Ask for fewer `replicates`, `members` or `times`, or a "
            "coarser `reference_step`; with localization, use ETKF or EAKF and `max_half_width`."
        )
