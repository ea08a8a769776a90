"""`AdaptiveInflation` and `FiniteSize`, against their papers' formulas and their scores."""

import dataclasses

import jax
import numpy as np
import pytest
from scipy import optimize

import jaxenkf as jk
from jaxenkf.filters.localization.neighbours import gaspari_cohn

from ...support.common import KEY, close, mean_is, ring, static_model

pytestmark = pytest.mark.heavy
RNG = np.random.default_rng(0)
MEMBERS = RNG.normal(size=(5, 8))
GAPS = np.abs(np.arange(8)[:, None] - np.arange(8))
WEIGHTS = np.asarray(gaspari_cohn(np.minimum(GAPS, 8 - GAPS) / 1.5))
TIMES = 0.05 * np.arange(1000)


def _dual_factor(anomalies, innovation, certainty=1.0):
    """The first minimum of the dual cost of Bocquet et al. (2015), by a singular value split."""
    count = len(anomalies)
    values, directions = np.linalg.svd(anomalies, full_matrices=False)[1:]
    kept = 1 - np.sum(values**2 / (values**2 + count - 1)) / count
    correction = (1 - count**-2.0) ** (kept / 2)

    def slope(zeta):
        norm = np.sum((values * (directions @ innovation) / (values**2 + zeta)) ** 2)
        return norm + certainty * ((1 + 1 / count) / correction - count * correction / zeta)

    grid = np.geomspace(count, 1e-6, 1000)
    first = next(i for i, zeta in enumerate(grid) if slope(zeta) < 0)
    return np.sqrt((count - 1) / optimize.brentq(slope, grid[first], grid[first - 1], xtol=1e-15))


def _one_row(members, values, filter, cov=1.0):
    return jk.assimilate(static_model(members, cov), filter, [0.0], [values], key=KEY)


@pytest.mark.parametrize("size", [8, 2], ids=["many observations", "few"])
@pytest.mark.slow_except("many")
def test_finite_size_is_the_kalman_update_at_the_minimum_of_the_dual_cost(size):
    members = MEMBERS[:, :size]
    anomalies, mean = members - members.mean(axis=0), members.mean(axis=0)
    for cov, certainty, far in [(0.5, 1.5, 1), (4.0, 0.7, 10), (1e-12, 2.0, 3), (1e12, 2.0, 1)]:
        values = mean + far * np.cos(np.arange(5)) @ anomalies / 3
        run = _one_row(
            members, values, jk.EnKF(5, jk.ETKF(), inflation=jk.FiniteSize(certainty)), cov
        )
        factor = _dual_factor(anomalies / cov**0.5, (values - mean) / cov**0.5, certainty)
        close(run.inflation, np.full((1, size), factor), rtol=1e-7)
        wider = _one_row(mean + factor * anomalies, values, jk.EnKF(5, jk.ETKF()), cov)
        close(run.state.ensemble, wider.state.ensemble, rtol=1e-6)
    close(factor, 1)  # data that say nothing inflate nothing


@pytest.mark.slow
def test_finite_size_with_a_taper_and_its_gradient():
    anomalies, innovation = MEMBERS - MEMBERS.mean(axis=0), 2 * np.cos(np.arange(8))

    def expected(certainty, width):
        weights = np.sqrt(gaspari_cohn(np.minimum(GAPS, 8 - GAPS) / width))
        return np.array([_dual_factor(anomalies * x, innovation * x, certainty) for x in weights])

    def found(certainty, width):
        taper = ring(width, 8, max_half_width=2)
        filter = jk.EnKF(5, jk.DEnKF(), inflation=jk.FiniteSize(certainty), localization=taper)
        factors = _one_row(MEMBERS, MEMBERS.mean(axis=0) + innovation, filter).inflation[0]
        return factors.sum(), factors

    slopes, factors = jax.grad(found, (0, 1), has_aux=True)(1.2, 1.6)
    close(factors, expected(1.2, 1.6), rtol=1e-7)
    for slope, step in zip(slopes, 1e-5 * np.eye(2), strict=True):
        high, low = (expected(*(np.array([1.2, 1.6]) + x)).sum() for x in (step, -step))
        close(slope, (high - low) / 2e-5, rtol=1e-5)


def test_adaptive_inflation_takes_miyoshis_step_and_a_gross_error_does_little():
    filter = jk.EnKF(
        5, jk.DEnKF(), inflation=jk.AdaptiveInflation(0.2, 1.1), localization=ring(1.5, 8)
    )
    innovation = np.where(np.arange(8) == 3, np.nan, 2 * np.cos(np.arange(8)))
    run = _one_row(MEMBERS, MEMBERS.mean(axis=0) + innovation, filter, 0.5)
    weights = WEIGHTS * ~np.isnan(innovation)
    count, spread = weights.sum(axis=1), weights @ MEMBERS.var(axis=0, ddof=1) / 0.5
    seen = (weights @ np.nan_to_num(innovation) ** 2 / 0.5 - count) / spread
    error = 2 / count * ((1.21 * spread + count) / spread) ** 2
    close(run.inflation, np.full((1, 8), 1.1))
    close(run.state.memory, (1.21 * error + seen * 0.04) / (error + 0.04))
    close(_one_row(MEMBERS, 1e6 * innovation, filter, 0.5).state.memory, np.full(8, 1.21 + 0.2))


def _rmse(model, filter, replicates, times=TIMES, **options):
    twin = jk.twin_experiment(
        model, filter, times, replicates=replicates, key=KEY, **{"burn_in": 10} | options
    )
    assert twin.ok.all()
    return twin.rmse


@pytest.mark.slow
def test_adaptive_inflation_matches_the_best_factor_and_beats_it_under_a_wrong_forcing():
    def filter_with(inflation):
        return jk.EnKF(10, jk.DEnKF(), inflation=inflation, localization=ring(9.0, 40, 2))

    right, wrong = (jk.systems.lorenz96(stride=2, forcing=x) for x in (8.0, 7.0))
    fixed = {x: _rmse(right, filter_with(x), 64).mean() for x in (1.02, 1.025, 1.03, 1.04)}
    best, adaptive = min(fixed, key=fixed.get), filter_with(jk.AdaptiveInflation())
    rmse = _rmse(right, adaptive, 64)
    assert rmse.mean() < 1.05 * fixed[best]
    assert rmse.max() < 2 * np.median(rmse)
    learnt, stale = (_rmse(wrong, x, 8, truth=right) for x in (adaptive, filter_with(best)))
    assert learnt.max() < stale.min()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "certainty", "score"),
    [("sakov2008_etkf", 1.0, 0.21), ("sakov2008_etkf", 2.0, 0.18), ("sakov2012_etkf", 1.0, 0.54)],
)
def test_finite_size_meets_its_published_score(name, certainty, score):
    setup = jk.published_setups()[name]
    filter = dataclasses.replace(setup.filter, inflation=jk.FiniteSize(np.asarray(certainty)))
    rmse = _rmse(setup.model, filter, 16, setup.times, burn_in=setup.burn_in)
    mean_is(rmse, score, allowance=0.005)  # a score is listed to two digits
