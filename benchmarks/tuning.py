"""`tune` from observations alone, beside a grid search that sees the truth, and on real data."""

import functools
import itertools
from pathlib import Path

import jax
import numpy as np

import jaxenkf as jk
from jaxenkf.base.results import Report, Table, plus_minus

from .measuring import clocked

KEY, FRESH = jax.random.key(0), jax.random.key(1)
TIMES, BURN_IN = 0.05 * np.arange(1000), 10.0
INFLATIONS, WIDTHS = (1.0, 1.01, 1.02, 1.03, 1.05, 1.08, 1.15, 1.3), (1.5, 3, 4, 6, 8, 10, 12, 15)


def _filter(stride: int, inflation: float, width: float) -> jk.EnKF:
    places = np.arange(40)
    taper = jk.GaspariCohn(float(width), places, places[::stride], 40, max_half_width=20)
    return jk.EnKF(10, jk.DEnKF(), inflation=np.asarray(inflation), localization=taper)


def _rmse(model: jk.Model, filter: jk.EnKF, replicates: int, key: jax.Array) -> np.ndarray:
    twin = jk.twin_experiment(model, filter, TIMES, replicates=replicates, key=key, burn_in=BURN_IN)
    return np.where(twin.ok, twin.rmse, np.inf)


def _lorenz96(stride: int, start: tuple[float, float], records: int) -> list[list[str]]:
    """Both searches get the same records, and the grid gets their truths too."""
    model = jk.systems.lorenz96(stride=stride)
    observations = jk.simulate(model, TIMES, key=KEY, replicates=records).observations

    def by_gradient() -> jk.EnKF:
        return jk.tune(
            model, _filter(stride, *start), TIMES, observations, key=KEY,
            where=lambda model, filter: (filter.inflation, filter.localization.half_width),
        ).filter  # fmt: skip

    def by_grid() -> jk.EnKF:
        filters = [_filter(stride, *point) for point in itertools.product(INFLATIONS, WIDTHS)]
        return min(filters, key=lambda filter: _rmse(model, filter, records, KEY).mean())

    rows = []
    for name, search in (("tune", by_gradient), ("8 × 8 grid", by_grid)):
        seconds, filter = clocked(search)
        scores = _rmse(model, filter, 128, FRESH)
        rows.append([
            f"{40 // stride}", f"{records}", name, f"{filter.inflation:.3f}",
            f"{filter.localization.half_width:.1f}", f"{np.median(scores):.3f}",
            plus_minus(scores.mean(), scores.std(ddof=1) / 128**0.5),
            f"{np.sum(scores > 2 * np.median(scores))}", f"{seconds:.0f}",
        ])  # fmt: skip
    return rows


def _nile() -> Table:
    import statsmodels.api as sm

    data, rows = sm.datasets.nile.load_pandas().data, []
    exact = sm.tsa.UnobservedComponents(data.volume.to_numpy(), "llevel")
    exact.initialize_known(np.array([1000.0]), np.array([[1e5]]))
    exact.loglikelihood_burn = 0
    for walk, noise in itertools.product((145.68, 14568.0), (1511.5, 151150.0)):
        observation, prior = jk.Samples(jk.Linear([[1]]), noise), jk.Gaussian([1000], 1e5)
        model = jk.Model(jk.SDE(jk.Linear([[0]]), walk), observation, prior)
        tune = functools.partial(
            jk.tune, model, jk.EnKF(1000, jk.ETKF()), data.year, data.volume, key=KEY,
            where=lambda model, filter: (model.observation.cov, model.dynamics.cov),
        )  # fmt: skip
        seconds, fit = clocked(tune)
        found = fit.model.observation.cov, fit.model.dynamics.cov
        gap = exact.loglike([15115.0, 1456.8]) - exact.loglike(list(found))
        cells = f"{walk:g}, {noise:g}", f"{found[1]:.0f}, {found[0]:.0f}"
        rows.append([*cells, f"{gap:.3f}", f"{seconds:.1f}"])
    return Table(["Nile: start", "fit", "exact log-likelihood below its maximum", "s"], rows)


def _drift() -> str:
    times, depths = 0.01 * np.arange(10_001), []
    truth, start = (jk.systems.double_well(depth, observation_cov=0.02) for depth in (2.0, 0.5))
    for record in jk.simulate(truth, times, key=FRESH, replicates=8).observations:
        fit = jk.tune(
            start, jk.mixed(32).limit(), times, record, key=KEY, steps=50,
            where=lambda model, filter: model.dynamics.drift.depth,
        )  # fmt: skip
        depths.append(fit.model.dynamics.drift.depth)
    return (
        "A double well's depth of 2, fitted from 0.5 through the Kalman–Bucy filter on each of 8 "
        f"records of length 100: {plus_minus(np.mean(depths), np.std(depths, ddof=1) / 8**0.5)}."
    )


def run(folder: Path) -> Report:
    header = ["observed", "records", "search", "inflation", "half-width"]
    header += ["median RMSE", "mean RMSE", "lost of 128", "s"]
    cases = (1, (1.3, 1.5), 1), (2, (1.1, 2.5), 1), (2, (1.1, 2.5), 8)
    return [Table(header, [row for case in cases for row in _lorenz96(*case)]), _nile(), _drift()]
