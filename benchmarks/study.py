"""A convergence study beside the same study in NumPy, for each replicate and reference step."""

import functools
from pathlib import Path

import jax
import numpy as np

import jaxenkf as jk
from jaxenkf.base.results import Report, Table

from . import numpy_study
from .measuring import clocked, timed

REPLICATES, COUNT, RATIOS = 1024, 2**13, [2**n for n in range(9, 3, -1)]
CASES = [("classical", 8), ("modified", 8), ("mixed", 8), ("classical", 16), ("modified", 16)]


def run(folder: Path) -> Report:
    rows, steps, work = [], np.array(RATIOS) / COUNT, REPLICATES * COUNT
    for name, members in CASES:
        study = functools.partial(
            jk.convergence_study, jk.systems.bounded(), getattr(jk, name)(members), horizon=1.0,
            steps=steps, reference_step=1 / COUNT, replicates=REPLICATES, key=jax.random.key(0),
        )  # fmt: skip
        ours = timed(study)
        seconds, errors = clocked(
            functools.partial(numpy_study.study, name, members, RATIOS, COUNT, REPLICATES)
        )
        slope = np.polyfit(np.log(steps), np.log(errors["sup_of_mean"]), 1)[0]
        rows.append([
            f"{name}, {members}", f"{1e9 * ours.seconds / work:.0f}", f"{1e9 * seconds / work:.0f}",
            f"{seconds / ours.seconds:.1f}×", f"{ours.compile_seconds:.1f}",
            f"{ours.result.rate().slope:.2f}", f"{slope:.2f}",
        ])  # fmt: skip
    header = ["filter, members", "ns", "NumPy, ns", "ratio", "compile, s", "slope", "NumPy's slope"]
    return [Table(header, rows)]
