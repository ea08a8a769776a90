"""Inflation that needs no tuning: beside fixed factors, and the EnKF-N beside DAPPER's."""

import dataclasses
import importlib.util
from pathlib import Path

import numpy as np

import jaxenkf as jk
from jaxenkf.base.results import Report, Table

from .peers import with_dapper
from .peers.work import Work, ours
from .tuning import HALF_OBSERVED, SCORES, cells, local_filter, rmse

_PUBLISHED = (("sakov2008", 1.0, 0.21), ("sakov2008", 2.0, 0.18), ("sakov2012", 1.0, 0.54))


def _adaptive() -> Table:
    wrong, rows = jk.systems.lorenz96(stride=2, forcing=7.0), []
    for inflation in (1.02, 1.025, 1.03, jk.AdaptiveInflation()):
        filter = local_filter(inflation, 9)
        biased = rmse(wrong, filter, 8, truth=HALF_OBSERVED).mean()
        name = f"{inflation:g}" if isinstance(inflation, float) else "AdaptiveInflation()"
        rows.append([name, *cells(rmse(HALF_OBSERVED, filter, 64)), f"{biased:.3f}"])
    return Table(["Lorenz-96, half observed", *SCORES, "mean RMSE with forcing 7 for 8"], rows)


def _finite_size(paper: str, certainty: float, score: float) -> list[str]:
    setup = jk.published_setups()[f"{paper}_etkf"]
    filter = dataclasses.replace(setup.filter, inflation=jk.FiniteSize(np.asarray(certainty)))
    name = f"Lorenz-{63 if setup.model.dimension == 3 else 96}, certainty {certainty:g}"
    work = Work(name, setup.model, filter, float(setup.times[1]), 500, 32, twin=True)
    own, scale = ours(work), 1e6 / work.cycles / 32
    row = [name, f"{score}", f"{own.rmse:.3f}", f"{scale * own.seconds:.3g}"]
    if importlib.util.find_spec("dapper") is None:
        return [*row, "not installed", "", ""]
    theirs = with_dapper.run(work)
    ratio = theirs.seconds / own.seconds
    return [*row, f"{theirs.rmse:.3f}", f"{scale * theirs.seconds:.4g}", f"{ratio:.1f}×"]


def run(folder: Path) -> Report:
    header = ["FiniteSize", "published", "RMSE", "µs a cycle", "DAPPER's RMSE", "its µs", "ratio"]
    return [_adaptive(), Table(header, [_finite_size(*case) for case in _PUBLISHED])]
