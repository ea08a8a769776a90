"""A study inside the user's own `jit`, with and without `compiler_options()`."""

import functools
from pathlib import Path

import jax

import jaxenkf as jk
from jaxenkf.base.results import Report, Table

from .measuring import timed_in_turn

KEY, REPLICATES = jax.random.key(0), 2048


def _study(key: jax.Array) -> list[jax.Array]:
    study = jk.convergence_study(
        jk.systems.bounded(), jk.classical(8), horizon=1.0, steps=[2**-3, 2**-4, 2**-5],
        reference_step=2**-9, replicates=REPLICATES, key=key,
    )  # fmt: skip
    return jax.tree.leaves(study)


def run(folder: Path) -> Report:
    calls = {
        "plainly": _study,
        "in jit, with the options": jax.jit(_study, compiler_options=jk.compiler_options()),
        "in jit, without": jax.jit(_study),
    }
    timings = timed_in_turn([functools.partial(f, KEY) for f in calls.values()], [1, 1, 1], 6)
    seconds = {name: timing.seconds for name, timing in zip(calls, timings, strict=True)}
    rows = [[name, f"{x:.3f}", f"{x / seconds['plainly']:.2f}×"] for name, x in seconds.items()]
    return [Table(["called", "s", "time"], rows)]
