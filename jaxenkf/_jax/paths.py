"""Where a program runs, and which of the ways to run it is taken."""

import os
from typing import NamedTuple, TypeAlias

import jax

Device: TypeAlias = jax.Device  # pyright: ignore[reportInvalidTypeForm]


class Paths(NamedTuple):
    """Ways to the same result, to rounding.

    Attributes:
        batched: Prefer few large operations to loops and branches, as a GPU or a TPU needs.
        tuned: Use what makes a CPU fast: lanes, threads, barriers and XLA options.
    """

    batched: bool
    tuned: bool


def setting() -> str:
    chosen = os.environ.get("JAXENKF_PATHS") or "auto"
    if chosen not in ("auto", "plain", "accelerator"):
        raise ValueError(
            f"The environment variable `JAXENKF_PATHS` is {chosen!r}. Set it to auto, plain or "
            "accelerator, or leave it unset."
        )
    return chosen


def paths() -> Paths:
    """The one place that decides. Nothing else chooses a path by the platform."""
    chosen = setting()
    batched = chosen == "accelerator" or default_device().platform != "cpu"
    return Paths(batched, tuned=chosen == "auto" and not batched)


def default_device() -> Device:
    chosen = jax.default_device.value
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
