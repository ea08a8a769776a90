"""A twin experiment's scores, against the stored runs that it does not keep."""

import dataclasses

import numpy as np
import pytest
import scipy.stats

import jaxenkf as jk

from ...support.common import KEY, close, identity, mean_is, stay

MODEL, TIMES = jk.systems.linear(continuous=False), 0.2 * np.arange(20)


@pytest.mark.parametrize("members", [5, 130])
@pytest.mark.slow_except("5")
def test_scores_equal_those_of_stored_runs(members):
    truth, filter = jk.systems.linear(cov=2.0, continuous=False), jk.classical(members)
    options = {"replicates": 3, "key": KEY}
    twin = jk.twin_experiment(MODEL, filter, TIMES, burn_in=1.0, truth=truth, **options)
    paths = jk.simulate(truth, TIMES, **options)
    run = jk.assimilate(MODEL, filter, TIMES, paths.observations, save=identity, **options)
    ensembles, states = run.saved[:, 5:], paths.states[:, 5:, None]
    errors = ensembles - states
    close(twin.rmse, np.sqrt((errors.mean(axis=2) ** 2).mean(axis=2)).mean(axis=1))
    close(twin.spread, np.sqrt(ensembles.var(axis=2, ddof=1).mean(axis=2)).mean(axis=1))
    pairs = np.abs(errors[:, :, None] - errors[:, :, :, None]).sum(axis=(2, 3))
    crps = np.abs(errors).mean(axis=2) - pairs / (2 * members * (members - 1))
    close(twin.crps, crps.mean(axis=(1, 2)))
    ranks = (errors < 0).sum(axis=2).ravel()
    np.testing.assert_array_equal(twin.rank_histogram, np.bincount(ranks, minlength=members + 1))
    assert f"{twin.rmse.mean():.4g} ± {twin.rmse.std(ddof=1) / 3**0.5:.2g} " in str(twin)


@pytest.mark.parametrize("spread", [1.0, 0.0], ids=["calibrated", "tied"])
@pytest.mark.slow_except("tied")
def test_ranks_are_flat_and_the_crps_is_fair(spread):
    model = jk.Model(jk.Transition(stay), jk.Samples(identity, 1e20), jk.Gaussian([0.0], spread))
    twin = jk.twin_experiment(model, jk.EnKF(3, jk.DEnKF()), [0], replicates=20_000, key=KEY)
    assert scipy.stats.chisquare(twin.rank_histogram).pvalue > 1e-4
    mean_is(twin.crps, spread / np.pi**0.5)


def test_a_broken_replicate_is_counted_and_left_out():
    model = dataclasses.replace(MODEL, dynamics=jk.SDE(lambda t, x: x * (x**2 - 4)))
    twin = jk.twin_experiment(model, jk.classical(3), TIMES, replicates=64, key=KEY)
    assert 0 < twin.ok.sum() < 64
    np.testing.assert_array_equal(np.isfinite(twin.rmse), twin.ok)
    assert twin.rank_histogram.sum() == twin.ok.sum() * 40
    assert f"{64 - twin.ok.sum()} broke down" in str(twin)
