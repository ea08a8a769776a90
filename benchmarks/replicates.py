"""One convergence study at 1, 10 and 100 times the replicates, each in a process of its own."""

from pathlib import Path

import jax

import jaxenkf as jk
from jaxenkf.base.results import Report, Table

from .measuring import clocked, in_fresh_process


def _study(replicates: int) -> jk.ConvergenceStudy:
    return jk.convergence_study(
        jk.systems.bounded(), jk.classical(8), horizon=1.0, steps=[2**-3, 2**-4, 2**-5],
        reference_step=2**-9, replicates=replicates, key=jax.random.key(0),
    )  # fmt: skip


def _measure(replicates: int) -> tuple[float, float, float, int]:
    _study(64)  # compiles
    seconds, study = clocked(lambda: _study(replicates))
    rate = study.rate("final")
    return seconds, rate.slope, rate.stderr, int(study.diverged.sum())


def run(folder: Path) -> Report:
    rows = []
    for replicates in (10_000, 100_000, 1_000_000):
        (seconds, slope, stderr, lost), peak = in_fresh_process(_measure, replicates)
        cells = f"{seconds:.1f}", f"{1e6 * seconds / replicates:.0f}", f"{peak:.0f}"
        rows.append([f"{replicates:,}", *cells, f"{slope:.4f} ± {stderr:.4f}", str(lost)])
    header = ["replicates", "s", "µs a replicate", "peak MB", "slope of final", "diverged"]
    return [Table(header, rows)]
