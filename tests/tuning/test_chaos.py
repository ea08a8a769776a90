"""With defaults, a filter that is tuned on one chaotic record keeps the truth in new ones."""

import jax
import numpy as np
import pytest

import jaxenkf as jk

from ..support.common import KEY, SIGMAS, close, ring

pytestmark = [pytest.mark.heavy, pytest.mark.slow]

TIMES, FRESH = 0.05 * np.arange(1000), jax.random.key(1)
HALF = jk.systems.lorenz96(stride=2)
LORENZ63 = jk.systems.lorenz63(substeps=10)


def _local(inflation, width, stride=2):
    taper = ring(np.asarray(float(width)), 40, stride, max_half_width=20)
    return jk.EnKF(10, jk.DEnKF(), inflation=np.asarray(inflation), localization=taper)


def _both(model, filter):
    return filter.inflation, filter.localization.half_width


def _rmse(model, filter, times, replicates):
    twin = jk.twin_experiment(model, filter, times, replicates=replicates, key=FRESH, burn_in=10)
    return np.where(twin.ok, twin.rmse, np.inf)


@pytest.mark.parametrize(
    ("number", "start"), list(enumerate([(1.1, 2.5), (1.3, 1.5), (1.0, 14), (1.05, 18)]))
)
def test_lorenz96_is_tuned_with_a_margin(number, start):
    record = jk.simulate(HALF, TIMES, key=jax.random.key(10 + number)).observations
    fit = jk.tune(HALF, _local(*start), TIMES, record, where=_both, key=KEY)
    rmse = _rmse(HALF, fit.filter, TIMES, 128)
    assert fit.converged
    assert rmse.mean() <= 0.335
    assert np.mean(rmse > 2 * np.median(rmse)) <= 0.01
    close(fit.filter.inflation, fit.history["filter.inflation"][fit.best])
    assert fit.stderr == {}


@pytest.mark.parametrize(
    ("part", "start", "grid"),
    [(np.asarray, 1.02, (1.1, 1.2, 1.3, 1.4, 1.6)), (jk.RTPS, 0.05, (0.2, 0.4, 0.6, 0.8, 0.9))],
    ids=["factor", "relaxation"],
)
def test_lorenz63_is_tuned_although_its_gradients_miss_the_lost_spells(part, start, grid):
    def filter_at(value):
        return jk.EnKF(3, jk.ETKF(), inflation=part(np.asarray(value)))

    times = 0.25 * np.arange(600)
    record = jk.simulate(LORENZ63, times, key=KEY).observations
    fit = jk.tune(
        LORENZ63, filter_at(start), times, record, where=lambda m, f: f.inflation, key=KEY
    )
    best = min(_rmse(LORENZ63, filter_at(value), times, 32).mean() for value in grid)
    assert _rmse(LORENZ63, filter_at(start), times, 32).mean() > 1.5 * best
    assert _rmse(LORENZ63, fit.filter, times, 32).mean() < 1.15 * best
    run = jk.assimilate(fit.model, fit.filter, times, record, key=KEY)
    assert fit.warnings == run.warnings


def test_a_chaotic_models_forcings_are_found_within_their_standard_errors():
    true, times = 8 + np.random.default_rng(0).normal(size=12), TIMES[:600]
    record = jk.simulate(jk.systems.lorenz96(12, forcing=true), times, key=KEY).observations
    fit = jk.tune(
        jk.systems.lorenz96(12, forcing=np.full(12, 8.0)), jk.EnKF(16, jk.DEnKF(), inflation=1.2),
        times, record, where=lambda m, f: (m.dynamics.drift.forcing, f.inflation), key=KEY,
    )  # fmt: skip
    stderr = fit.stderr["model.dynamics.drift.forcing"]
    errors = (fit.model.dynamics.drift.forcing - true) / stderr
    assert fit.converged
    assert stderr.max() < 0.15
    assert abs(np.sqrt(np.mean(errors**2)) - 1) < SIGMAS / (2 * len(true)) ** 0.5
