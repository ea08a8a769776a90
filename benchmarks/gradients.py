"""What a gradient costs beside a forward run, and how its memory grows with the record."""

from pathlib import Path

import jax
import numpy as np

import jaxenkf as jk
from jaxenkf.base.results import Report, Table

from .measuring import timed

KEY, MODEL = jax.random.key(0), jk.systems.lorenz96()
TAPER = jk.GaspariCohn(5.0, np.arange(40), np.arange(40), 40, max_half_width=8)
FILTERS = {
    "local DEnKF, 10 members": jk.EnKF(10, jk.DEnKF(), inflation=1.05, localization=TAPER),
    "perturbed, 40 members": jk.EnKF(40, inflation=1.08),
    "ETKF, 24 members": jk.EnKF(24, jk.ETKF(), inflation=1.05),
    "LETKF, 10 members": jk.EnKF(10, jk.ETKF(), inflation=1.05, localization=TAPER),
    "local EAKF, 10 members": jk.EnKF(10, jk.EAKF(), inflation=1.05, localization=TAPER),
}


def objective_of(filter: jk.EnKF, rows: int) -> jk.Objective:
    times = 0.05 * np.arange(rows)
    return jk.Objective(
        MODEL, filter, times, jk.simulate(MODEL, times, key=KEY).observations, key=KEY,
        where=lambda model, filter: (filter.inflation, filter.localization or ()),
    )  # fmt: skip


def _costs(filter: jk.EnKF) -> list[str]:
    objective = objective_of(filter, 1000)
    arguments = MODEL, filter, objective.intervals.end, objective.record
    forward = timed(lambda: jk.assimilate(*arguments, key=KEY), 5).seconds
    gradient, first, _ = timed(lambda: objective.value_and_grad(objective.initial), 5)
    own = jax.jit(lambda offsets, key: objective.value_and_grad(offsets, key))
    inside = timed(lambda: own(objective.initial, KEY), 5).seconds
    return [
        f"{1e3 * forward:.0f}",
        f"{1e3 * gradient:.0f}",
        f"{gradient / forward:.1f}",
        f"{1e3 * inside:.0f}",
        f"{first:.1f}",
    ]


def _working_memory(rows: int) -> list[str]:
    objective = objective_of(FILTERS["perturbed, 40 members"], rows)
    program = jax.jit(jk.Objective.value_and_grad).lower(objective, objective.initial).compile()
    sizes = program.memory_analysis().temp_size_in_bytes, objective.record.nbytes
    return [f"{rows:,}", *(f"{size / 1e6:.1f}" for size in sizes)]


def run(folder: Path) -> Report:
    header = ["Lorenz-96, 1,000 cycles", "assimilate, ms", "gradient, ms", "ratio"]
    header += ["in your own jit, ms", "compile, s"]
    memory = [_working_memory(rows) for rows in (1000, 10_000, 100_000)]
    return [
        Table(header, [[name, *_costs(filter)] for name, filter in FILTERS.items()]),
        Table(["rows", "the gradient's working memory, MB", "the record, MB"], memory),
    ]
