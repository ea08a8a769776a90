"""Localization, inflation, increments and continued runs, against plain NumPy."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import sqrtm

import jaxenkf as jk

from ..support.common import (
    ANALYSES,
    KEY,
    close,
    each_analysis,
    identity,
    ring,
    static_model,
    still,
)
from ..support.transcription import gaspari_cohn

RNG = np.random.default_rng(0)
PLACES = RNG.uniform(-10, 10, (70, 2))  # more than one block of variables
SEEN = np.arange(0, 70, 3)
MEMBERS, Y, NOISE = RNG.normal(size=(5, 70)), RNG.normal(size=24), RNG.uniform(0.5, 2, 24)
Y[4] = np.nan


def _weights(period):
    gaps = np.abs(PLACES[:, None] - PLACES[SEEN])
    gaps = np.minimum(gaps, np.abs(np.asarray(period or np.inf) - gaps))
    return gaspari_cohn(np.linalg.norm(gaps, axis=-1) / 2.5)


def _denkf(X, W):
    keep, A = ~np.isnan(Y), X - X.mean(axis=0)
    W, seen = W[:, keep], SEEN[keep]
    cross = W * np.cov(X.T)[:, seen]
    gain = cross @ np.linalg.inv(cross[seen] + np.diag(NOISE[keep]))
    return X + (Y[keep] - X.mean(axis=0)[seen] - A[:, seen] / 2) @ gain.T


def _letkf(X, W):
    """Hunt, Kostelich and Szunyogh (2007), one variable at a time."""
    mean, A, result = X.mean(axis=0), X - X.mean(axis=0), X.copy()
    innovation = np.nan_to_num(Y - mean[SEEN])
    for i, weights in enumerate(W):
        C = A[:, SEEN] * (weights * ~np.isnan(Y) / NOISE)
        P = np.linalg.inv(4 * np.eye(5) + C @ A[:, SEEN].T)
        result[:, i] = mean[i] + (sqrtm(4 * P) + P @ C @ innovation) @ A[:, i]
    return result


def _eakf(X, W):
    """Anderson (2003), one observation at a time."""
    X = X.copy()
    for j in np.flatnonzero(~np.isnan(Y)):
        y = X[:, SEEN[j]].copy()
        before = y.var(ddof=1)
        after = 1 / (1 / before + 1 / NOISE[j])
        mean = after * (y.mean() / before + Y[j] / NOISE[j])
        change = mean + (after / before) ** 0.5 * (y - y.mean()) - y
        X += np.outer(change, W[:, j] * np.cov(X.T)[SEEN[j]] / before)
    return X


def _local_run(analysis, localization):
    model = static_model(MEMBERS, NOISE, lambda t, x: x[::3])
    return jk.assimilate(model, jk.EnKF(5, analysis, localization=localization), [0], [Y], key=KEY)


@pytest.mark.parametrize("period", [None, (20, np.inf)], ids=["plane", "cylinder"])
@pytest.mark.parametrize(
    ("analysis", "plain"), [(jk.DEnKF(), _denkf), (jk.ETKF(), _letkf), (jk.EAKF(), _eakf)]
)
@pytest.mark.slow_except("cylinder")
def test_localized_analyses(analysis, plain, period):
    run = _local_run(analysis, jk.GaspariCohn(2.5, PLACES, PLACES[SEEN], period))
    close(run.state.ensemble, plain(MEMBERS, _weights(period)))


@pytest.mark.slow
def test_localized_perturbed_observations_move_the_mean_by_the_tapered_gain():
    run = _local_run(jk.PerturbedObs(center=True), jk.GaspariCohn(2.5, PLACES, PLACES[SEEN], 20))
    close(run.mean[0], _denkf(MEMBERS, _weights(20)).mean(axis=0))


def test_the_letkfs_likelihood_is_the_sum_of_the_marginal_ones():
    run = _local_run(jk.ETKF(), jk.GaspariCohn(2.5, PLACES, PLACES[SEEN], max_half_width=4))
    close(run.state.ensemble, _letkf(MEMBERS, _weights(None)))
    total = MEMBERS.var(axis=0, ddof=1)[SEEN] + NOISE
    misfits = (Y - MEMBERS.mean(axis=0)[SEEN]) ** 2 / total + np.log(2 * np.pi * total)
    close(run.log_likelihood, -np.nansum(misfits) / 2)


def test_inflation_and_relaxation():
    def anomalies(inflation):
        filter = jk.EnKF(5, jk.ETKF(), inflation=inflation)
        run = jk.assimilate(static_model(MEMBERS[:, :3]), filter, [0], [Y[:3]], key=KEY)
        return np.asarray(run.state.ensemble - run.mean), run.mean

    before, (after, mean) = MEMBERS[:, :3] - MEMBERS[:, :3].mean(axis=0), anomalies(1.0)
    spread = 0.7 * after.std(axis=0) + 0.3 * before.std(axis=0)
    for inflation, expected in (
        (1.06, 1.06 * after),
        (jk.RTPP(0.3), 0.7 * after + 0.3 * before),
        (jk.RTPS(0.3), after / after.std(axis=0) * spread),
    ):
        close(anomalies(inflation)[0], expected)
        close(anomalies(inflation)[1], mean)


@pytest.mark.slow
def test_a_rotation_mixes_the_members_and_keeps_their_moments():
    model = static_model(MEMBERS[:, :3])
    plain, mixed = (
        np.asarray(jk.assimilate(model, jk.EnKF(5, a), [0], [Y[:3]], key=KEY).state.ensemble)
        for a in (jk.EAKF(), jk.EAKF(rotate=True))
    )
    close(np.cov(mixed.T), np.cov(plain.T))
    close(mixed.mean(axis=0), plain.mean(axis=0))
    assert np.abs(mixed - plain).max() > 0.1


@each_analysis()
@pytest.mark.slow_except("DEnKF")
def test_an_increment_is_a_sample_with_noise_over_its_step(analysis):
    times, cov = np.array([0, 0.1, 0.35, 0.4]), 0.5 ** np.abs(np.arange(4)[:, None] - np.arange(4))
    record, lengths = RNG.normal(size=(4, 4)), np.r_[1, np.diff(times)]
    record[0], record[2, 1] = np.nan, np.nan
    dynamics, prior = jk.SDE(lambda t, x: -jnp.roll(x, 1), 0.3), jk.Gaussian(np.zeros(4), 1.0)
    samples = jk.Samples(identity, lambda t: cov / jnp.interp(t, times, lengths))
    filter = jk.EnKF(5, analysis, inflation=1.05, localization=ring(1.0, 4))
    first, second = (
        jk.assimilate(jk.Model(dynamics, observation, prior), filter, times, values, key=KEY)
        for observation, values in (
            (jk.Increments(identity, cov), record),
            (samples, record / lengths[:, None]),
        )
    )
    close(first.state.ensemble, second.state.ensemble)
    jacobian = np.sum(~np.isnan(record) * np.log(lengths)[:, None])
    close(first.log_likelihood, second.log_likelihood - jacobian)


@pytest.mark.parametrize(
    ("filter", "continuous", "replicates"),
    [
        (jk.EnKF(5, jk.ETKF(rotate=True), inflation=1.05), False, None),
        (jk.classical(5).limit(), True, None),
        (jk.classical(5), False, 3),
    ],
)
@pytest.mark.slow_except("filter0")
def test_a_continued_run_equals_the_unbroken_one(filter, continuous, replicates, compilations):
    model, times = jk.systems.linear(continuous=continuous), 0.1 * np.arange(12)
    record = np.asarray(jk.simulate(model, times, key=KEY).observations)
    options = {"key": KEY, "replicates": replicates}
    whole = jk.assimilate(model, filter, times, record, **options)
    runs = [jk.assimilate(model, filter, times[:4], record[:4], **options)]
    compilations.clear()
    for rows in (slice(4, 8), slice(8, 12)):
        state = runs[-1].state
        runs.append(jk.assimilate(model, filter, times[rows], record[rows], start=state, **options))
    assert not compilations or replicates  # stacked ensembles are a new shape, once
    close(np.concatenate([run.mean for run in runs], axis=-2), whole.mean)
    close(sum(np.asarray(run.log_likelihood) for run in runs), whole.log_likelihood)
    close(runs[-1].state.time, times[-1])


class Damped(jk.GainAnalysis):
    def innovations(self, evidence, noise):
        return evidence.innovation[None] - evidence.predicted / 2


@pytest.mark.slow
def test_an_analysis_from_outside_gets_localization_and_a_limit():
    model, times = jk.systems.linear(), 0.1 * np.arange(5)
    record = jk.simulate(model, times, key=KEY).observations
    ours, theirs = (
        jk.EnKF(4, analysis, localization=jk.GaspariCohn(1.0, [0, 1], [0, 1])).limit()
        for analysis in (ANALYSES[1], Damped())
    )
    close(*(jk.assimilate(model, f, times, record, key=KEY).mean for f in (ours, theirs)))


def test_arguments_read_back_as_given():
    positions, cov = [0, 1], [1.0, 2.0]
    filter = jk.EnKF(4, inflation=1.06, localization=jk.GaspariCohn(2, positions, positions))
    assert (filter.members, filter.inflation, filter.localization.half_width) == (4, 1.06, 2)
    assert filter.localization.state_positions is positions
    assert jk.SDE(still, cov).drift is still
    assert jk.SDE(still, cov).cov is cov
