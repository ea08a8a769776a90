"""Where a program runs, and which of the ways to run it is taken."""

import os
from typing import TypeAlias

import jax

Device: TypeAlias = jax.Device  # pyright: ignore[reportInvalidTypeForm]


def default_device() -> Device:
    chosen = jax.default_device.value
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
