"""The iterative smoother on its three published set-ups, beside DAPPER's."""

import dataclasses
import importlib.util
from pathlib import Path

import numpy as np

import jaxenkf as jk
from jaxenkf.base.results import Report, Table

from .measuring import timed
from .peers import with_dapper
from .peers.work import KEY, Work

_PEER_CYCLES = 30  # too few for a score, but each costs DAPPER the same


def _problems() -> list[tuple[Work, float]]:
    """With the scores that DAPPER lists."""
    lorenz63, lorenz96 = jk.systems.lorenz63, jk.systems.lorenz96
    few = jk.IEnKS(10, inflation=1.02, rotate=True)
    sparse = jk.IEnKS(25, inflation=1.2, rotate=True)
    lagged = jk.IEnKS(20, lag=4, inflation=jk.FiniteSize(2.0))
    return [
        (Work("Lorenz-63, a row every 0.25", lorenz63(substeps=25), few, 0.25, 500, 16), 0.31),
        (Work("Lorenz-96, a row every 0.6", lorenz96(substeps=12), sparse, 0.6, 100, 8), 0.46),
        (Work("Lorenz-96, every 0.2, lag 4", lorenz96(substeps=4), lagged, 0.2, 150, 8), 0.31),
    ]


def _row(work: Work, listed: float, has_peer: bool) -> list[str]:
    def twin() -> jk.TwinExperiment:
        options = {"replicates": work.replicates, "burn_in": work.step * work.burn_in}
        return jk.twin_experiment(work.model, work.filter, work.times, key=KEY, **options)

    seconds, compiling, result = timed(twin, 2)
    replicates = work.replicates or 1
    own, peer = seconds / (work.cycles * replicates), ["", ""]
    if has_peer:
        short = dataclasses.replace(work, cycles=_PEER_CYCLES)
        theirs = with_dapper.run(short).seconds / (_PEER_CYCLES * replicates)
        peer = [f"{1e3 * theirs:.3g}", f"{theirs / own:.0f}×"]
    scores = f"{np.median(result.rmse):.3f}", f"{listed:.2f}"
    return [work.name, f"{1e3 * own:.3g}", *peer, *scores, f"{compiling:.1f}"]


def run(folder: Path) -> Report:
    has_peer = importlib.util.find_spec("dapper") is not None
    header = ["IEnKS", "ms a row", "DAPPER's", "ratio", "RMSE", "listed", "compile, s"]
    note = 'dapper is not installed: run `pip install ".[benchmarks]"`.'
    if has_peer:
        note = (
            "DAPPER has its statistics off and is credited with every core. By default it makes "
            "all 10 passes, where jaxenkf stops at convergence."
        )
    return [Table(header, [_row(*problem, has_peer) for problem in _problems()]), note]
