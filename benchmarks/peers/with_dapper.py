"""DAPPER's twin experiment, in one process for each core, with our scores and no others."""

import contextlib
import os
import tempfile
from typing import Any

import numpy as np
import threadpoolctl

from ..measuring import CORES, clocked, processes
from .work import Outcome, Work

_RADIUS_PER_HALF_WIDTH = 1 / 1.82  # DAPPER scales its Gaspari–Cohn radius by 1.82


def _scores(ensemble: np.ndarray, truth: np.ndarray) -> tuple[float, float, float, np.ndarray]:
    members, errors = len(ensemble), np.sort(ensemble - truth, axis=0)
    pairs = np.arange(1 - members, members, 2) @ errors / (members * (members - 1))
    return (
        np.sqrt(np.mean(errors.mean(axis=0) ** 2)),
        np.sqrt(errors.var(axis=0, ddof=1).mean()),
        np.abs(errors).mean() - pairs.mean(),
        np.bincount((errors < 0).sum(axis=0), minlength=members + 1),
    )


def _replicate(job: tuple[int, int, int, int, float, float | None]) -> float:
    with contextlib.redirect_stdout(None):  # it says that there is no screen to plot on
        import dapper
    import dapper.da_methods as methods
    from dapper.mods import Chronology
    from dapper.mods.Lorenz96.sakov2008 import HMM

    seed, cycles, burn_in, members, inflation, half_width = job
    scored = []

    def assess(stats: Any, k: int, ko: int | None = None, stage: Any = None, E: Any = None) -> None:
        if ko is not None and stage != "f":
            scored.append(_scores(E, stats.xx[k]))

    dapper.stats.Stats.assess = assess
    dapper.tools.progressbar.disable_progbar = True
    dapper.set_seed(seed + 1)
    model = HMM.copy()
    model.tseq = Chronology(0.05, dko=1, Ko=cycles - 1, BurnIn=0)
    options = {"N": members, "infl": inflation, "rot": True}
    if half_width is None:
        method = methods.EnKF("Sqrt", **options)
    else:
        method = methods.LETKF(loc_rad=half_width * _RADIUS_PER_HALF_WIDTH, **options)
    with threadpoolctl.threadpool_limits(1):
        method.assimilate(model, *model.simulate(), liveplots=False)
    return float(np.mean([score[0] for score in scored[burn_in:]]))


def run(work: Work) -> Outcome:
    filter = work.filter
    parts = filter.members, filter.inflation, filter.localization and filter.localization.half_width
    jobs = [(seed, work.cycles, work.burn_in, *parts) for seed in range(work.replicates)]
    with tempfile.TemporaryDirectory() as home, processes(CORES) as pool:
        os.environ.update(DAPPER_DATA_ROOT=home, MPLBACKEND="Agg")
        start, _ = clocked(lambda: list(pool.map(_replicate, jobs[: 2 * CORES])))  # the imports
        seconds, scores = clocked(lambda: list(pool.map(_replicate, jobs)))
    return Outcome(
        seconds, max(0, start - seconds * 2 * CORES / len(jobs)), float(np.median(scores))
    )
