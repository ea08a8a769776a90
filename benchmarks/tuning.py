"""`tune` from observations alone, beside a grid search that sees the truth, and on real data."""

import functools
import itertools
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np

import jaxenkf as jk
from jaxenkf.base.results import Report, Table, plus_minus

from .measuring import clocked

KEY, FRESH = jax.random.key(0), jax.random.key(1)
TIMES, BURN_IN = 0.05 * np.arange(1000), 10.0
INFLATIONS, WIDTHS = (1.0, 1.01, 1.02, 1.03, 1.05, 1.08, 1.15, 1.3), (1.5, 3, 4, 6, 8, 10, 12, 15)
STARTS = (1.1, 2.5), (1.3, 1.5), (1.0, 14), (1.05, 18)
HALF_OBSERVED = jk.systems.lorenz96(stride=2)
SCORES = ["median RMSE", "mean RMSE", "lost"]


def local_filter(inflation: jk.Inflation | float, width: float, stride: int = 2) -> jk.EnKF:
    places = np.arange(40)
    taper = jk.GaspariCohn(float(width), places, places[::stride], 40, max_half_width=20)
    factor = inflation if isinstance(inflation, jk.Inflation) else np.asarray(inflation)
    return jk.EnKF(10, jk.DEnKF(), inflation=factor, localization=taper)


def rmse(
    model: jk.Model,
    filter: jk.EnKF,
    replicates: int,
    key: jax.Array = FRESH,
    truth: jk.Model | None = None,
) -> np.ndarray:
    twin = jk.twin_experiment(
        model, filter, TIMES, replicates=replicates, key=key, burn_in=BURN_IN, truth=truth or model
    )
    return np.where(twin.ok, twin.rmse, np.inf)


def cells(scores: np.ndarray) -> list[str]:
    """The columns `SCORES`. A run is lost if its RMSE is over twice the median."""
    median, count = np.median(scores), len(scores)
    mean = plus_minus(scores.mean(), scores.std(ddof=1) / count**0.5)
    return [f"{median:.3f}", mean, f"{np.sum(scores > 2 * median)} of {count}"]


def _both(model: jk.Model, filter: jk.EnKF) -> tuple:
    return filter.inflation, filter.localization.half_width


def _lorenz96() -> Table:
    """Both searches get the same record, and the grid gets its truth too."""
    record = jk.simulate(HALF_OBSERVED, TIMES, key=KEY).observations

    def by_gradient(start: tuple[float, float]) -> jk.EnKF:
        return jk.tune(
            HALF_OBSERVED, local_filter(*start), TIMES, record, where=_both, key=KEY
        ).filter

    def by_grid() -> jk.EnKF:
        filters = itertools.starmap(local_filter, itertools.product(INFLATIONS, WIDTHS))
        return min(filters, key=lambda filter: rmse(HALF_OBSERVED, filter, 1, KEY)[0])

    def row(name: str, search: Callable[[], jk.EnKF]) -> list[str]:
        seconds, filter = clocked(search)
        found = f"{filter.inflation:.3f}", f"{filter.localization.half_width:.1f}"
        return [name, *found, *cells(rmse(HALF_OBSERVED, filter, 128)), f"{seconds:.0f}"]

    rows = [row(f"tune from {x}", functools.partial(by_gradient, x)) for x in STARTS]
    header = ["Lorenz-96, half observed", "inflation", "half-width", *SCORES, "s"]
    return Table(header, [*rows, row("8 × 8 grid", by_grid)])


def _nile() -> Table:
    from tests.support import nile

    (best, stderr, height), rows = nile.maximum(nile.FLOW), []

    def pair(values: list[float]) -> str:
        return ", ".join(f"{value:.5g}" for value in values)

    for start in (best * list(itertools.product((1e-4, 1e4), repeat=2))).tolist():
        tune = functools.partial(
            jk.tune, nile.model(*start), jk.EnKF(2000, jk.ETKF()), nile.YEARS, nile.FLOW,
            where=nile.variances, key=KEY,
        )  # fmt: skip
        seconds, fit = clocked(tune)
        found = nile.variances(fit.model)
        gap = height - nile.exact(nile.FLOW, *found).llf
        rows.append(
            [*map(pair, (start, found, fit.stderr.values())), f"{gap:.3f}", f"{seconds:.1f}"]
        )
    header = [
        "Nile: start",
        "fit",
        "standard errors",
        "exact log-likelihood below its maximum",
        "s",
    ]
    return Table(header, [*rows, ["statsmodels", pair(best), pair(stderr), "0", ""]])


def _drift() -> str:
    times, depths = 0.01 * np.arange(10_001), []
    truth, start = (jk.systems.double_well(depth, observation_cov=0.02) for depth in (2.0, 0.5))
    for record in jk.simulate(truth, times, key=FRESH, replicates=8).observations:
        fit = jk.tune(
            start, jk.mixed(32).limit(), times, record, key=KEY,
            where=lambda model, filter: model.dynamics.drift.depth,
        )  # fmt: skip
        depths.append(fit.model.dynamics.drift.depth)
    return (
        "A double well's depth of 2, fitted from 0.5 through the Kalman–Bucy filter on each of 8 "
        f"records of length 100: {plus_minus(np.mean(depths), np.std(depths, ddof=1) / 8**0.5)}."
    )


def run(folder: Path) -> Report:
    return [_lorenz96(), _nile(), _drift()]
