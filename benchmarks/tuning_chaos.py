"""`tune` on other chaotic systems, from one record each, beside a grid that sees 32 truths."""

import itertools
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

import jaxenkf as jk
from jaxenkf.base.results import Report, Table

from .measuring import clocked
from .tuning import FRESH, KEY, SCORES, cells


class Case(NamedTuple):
    name: str
    model: jk.Model
    times: np.ndarray
    filter_at: Callable[..., jk.EnKF]
    start: tuple[float, ...]
    grid: list[tuple[float, ...]]


def _cases() -> list[Case]:
    def plain(members: int) -> Callable[..., jk.EnKF]:
        return lambda factor: jk.EnKF(members, jk.ETKF(rotate=members > 3), inflation=factor)

    def local(factor: np.ndarray, width: np.ndarray) -> jk.EnKF:
        taper = jk.GaspariCohn(width, np.arange(128), np.arange(0, 128, 2), 128, max_half_width=60)
        return jk.EnKF(10, jk.DEnKF(), inflation=factor, localization=taper)

    lorenz63 = jk.systems.lorenz63(substeps=25), 0.25 * np.arange(1000)
    waves = jk.systems.kuramoto_sivashinsky(stride=2), np.arange(600.0)
    factors = [(1.02,), (1.05,), (1.1,), (1.2,), (1.3,), (1.4,), (1.6,)]
    pairs = list(itertools.product((1.025, 1.04), (20.0, 26.0)))
    return [
        Case("Lorenz-63, 10 members", *lorenz63, plain(10), (1.6,), factors),
        Case("Lorenz-63, 3 members", *lorenz63, plain(3), (1.0,), factors),
        Case("Kuramoto–Sivashinsky, half observed", *waves, local, (1.1, 5.0), pairs),
    ]


def _rows(case: Case) -> list[list[str]]:
    def filter_at(point: tuple[float, ...]) -> jk.EnKF:
        return case.filter_at(*map(np.asarray, point))

    def rmse(point: tuple[float, ...]) -> np.ndarray:
        options = {"replicates": 32, "key": FRESH, "burn_in": case.times[-1] / 4}
        twin = jk.twin_experiment(case.model, filter_at(point), case.times, **options)
        return np.where(twin.ok, twin.rmse, np.inf)

    record = jk.simulate(case.model, case.times, key=KEY).observations
    arguments = case.model, filter_at(case.start), case.times, record
    seconds, fit = clocked(lambda: jk.tune(*arguments, where=lambda _, filter: filter, key=KEY))
    found = tuple(float(path[fit.best]) for path in fit.history.values())
    grid = {point: rmse(point) for point in case.grid}
    best = min(grid, key=lambda point: grid[point].mean())
    return [
        [case.name, search, ", ".join(f"{x:.4g}" for x in point), *cells(scores), cost]
        for search, point, scores, cost in (
            (f"tune from {', '.join(map(str, case.start))}", found, rmse(found), f"{seconds:.0f}"),
            ("grid", best, grid[best], ""),
        )
    ]


def run(folder: Path) -> Report:
    header = ["system", "search", "inflation, half-width", *SCORES, "s"]
    return [Table(header, [row for case in _cases() for row in _rows(case)])]
