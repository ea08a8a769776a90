"""DAPPER's twin experiment with its statistics off, credited with a perfect use of every core."""

import contextlib
import os
import tempfile
from typing import NamedTuple

import numpy as np
import threadpoolctl

import jaxenkf as jk
from jaxenkf.base.types import PyTree

from ..measuring import CORES, clocked, processes
from .work import Outcome, Work

_RADIUS_PER_HALF_WIDTH = 1 / 1.82  # DAPPER scales its Gaspari–Cohn radius by 1.82
_REPLICATES = 4  # each takes as long as any other


class _Job(NamedTuple):
    """A twin experiment in DAPPER's words, on Lorenz-63 if `dimension` is 3 and else Lorenz-96."""

    method: str
    options: dict[str, PyTree]
    dimension: int
    gap: float
    cycles: int
    burn_in: int


def _job(work: Work) -> _Job:
    filter, method = work.filter, "EnKF"
    options = {"N": filter.members, "rot": getattr(filter.analysis, "rotate", False)}
    inflation: PyTree = filter.inflation
    is_learnt = isinstance(inflation, jk.FiniteSize)
    options |= {"xN": inflation.certainty} if is_learnt else {"infl": inflation}
    if isinstance(filter, jk.IEnKS):
        method = "iEnKS"
        options |= {"upd_a": "Sqrt", "Lag": filter.lag, "nIter": filter.iterations}
    elif filter.localization is not None:
        method = "LETKF"
        options |= {"loc_rad": filter.localization.half_width * _RADIUS_PER_HALF_WIDTH}
    elif is_learnt:
        method = "EnKF_N"
    else:
        options |= {"upd_a": "Sqrt"}
    return _Job(method, options, work.model.dimension, work.step, work.cycles, work.burn_in)


def _load() -> None:
    with contextlib.redirect_stdout(None):  # it says that there is no screen to plot on
        import dapper.da_methods
    dapper.tools.progressbar.disable_progbar = True


def _replicate(job: _Job, seed: int) -> float:
    import dapper
    from dapper.mods import Chronology
    from dapper.mods.Lorenz63 import sakov2012
    from dapper.mods.Lorenz96 import sakov2008

    analyses = []

    def keep(
        stats: PyTree, k: int, ko: int | None = None, stage: str = "", E: PyTree = None
    ) -> None:
        if ko is not None and stage in ("", "a"):
            analyses.append((E.mean(axis=0), k))

    dapper.stats.Stats.assess = keep
    dapper.set_seed(seed + 1)
    setup, step = (sakov2012, 0.01) if job.dimension == 3 else (sakov2008, 0.05)
    model = setup.HMM.copy()
    model.tseq = Chronology(step, dko=round(job.gap / step), Ko=job.cycles - 1, BurnIn=0)
    truth, record = model.simulate()
    getattr(dapper.da_methods, job.method)(**job.options).assimilate(model, truth, record)
    means, rows = map(np.array, zip(*analyses[job.burn_in :], strict=True))
    return float(np.sqrt(np.mean((means - truth[rows]) ** 2, axis=1)).mean())


def _timed(job: _Job) -> tuple[float, float, float]:
    """The best replicate's time on one thread, that of the imports, and the median RMSE."""
    importing, _ = clocked(_load)
    with threadpoolctl.threadpool_limits(1):
        runs = [clocked(lambda seed=seed: _replicate(job, seed)) for seed in range(_REPLICATES)]
    seconds, scores = zip(*runs, strict=True)
    return min(seconds), importing, float(np.median(scores))


def run(work: Work) -> Outcome:
    with tempfile.TemporaryDirectory() as home, processes(1) as pool:
        os.environ.update(DAPPER_DATA_ROOT=home, MPLBACKEND="Agg")
        seconds, importing, rmse = pool.submit(_timed, _job(work)).result()
    return Outcome(seconds * (work.replicates or 1) / CORES, importing, rmse)
