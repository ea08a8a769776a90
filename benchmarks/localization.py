"""The Lorenz-96 LETKF with 20 members as the state grows, each size in a process of its own."""

from pathlib import Path

import jax
import numpy as np

import jaxenkf as jk
from jaxenkf.base.results import Report, Table

from .measuring import in_fresh_process, timed

CYCLES = 40


def _measure(size: int) -> tuple[float, float, float]:
    key, times = jax.random.key(0), 0.05 * np.arange(CYCLES)
    plain, places = jk.systems.lorenz96(size, substeps=200), np.arange(size)
    rough = jk.Model(plain.dynamics, plain.observation, jk.Gaussian(np.zeros(size), 1.0))
    settled = jk.simulate(rough, [0, 10], key=key).states[-1]
    dynamics = jk.systems.lorenz96(size).dynamics
    model = jk.Model(dynamics, plain.observation, jk.Gaussian(settled, 1.0))
    truth, taper = jk.simulate(model, times, key=key), jk.GaspariCohn(7.28, places, places, size)
    filter = jk.EnKF(20, jk.ETKF(), inflation=1.03, localization=taper)
    seconds, first, run = timed(
        lambda: jk.assimilate(model, filter, times, truth.observations, key=key), 1 + (size < 9999)
    )
    return seconds / CYCLES, first, float(np.mean((run.mean - truth.states)[-10:] ** 2) ** 0.5)


def run(folder: Path) -> Report:
    rows = []
    for size in (40, 400, 4000, 40_000):
        (seconds, first, rmse), peak = in_fresh_process(_measure, size)
        cells = f"{1e3 * seconds:.3g}", f"{1e6 * seconds / size:.1f}", f"{peak:.0f}", f"{first:.1f}"
        rows.append([f"{size:,}", *cells, f"{rmse:.2f}"])
    header = ["variables", "ms a cycle", "µs a variable", "peak MB", "compile, s", "RMSE"]
    return [Table(header, rows)]
