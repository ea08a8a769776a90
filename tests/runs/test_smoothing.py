"""The smoother, against exact conditioning of a Gaussian."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import block_diag

import jaxenkf as jk
from jaxenkf.reference import kalman_update

from ..support.common import ANALYSES, KEY, SIGMAS, close, each_analysis, exact_members, ring

F, H = np.array([[0.9, 0.4], [-0.3, 0.8]]), np.array([[1.0, 0.5]])
TIMES, RECORD = np.arange(6), np.array([0.3, -1.0, np.nan, 0.5, 2.0, 1.0])
MODEL = jk.Model(
    jk.Transition(lambda t0, t1, x, key: F @ x),
    jk.Samples(jk.Linear(H), 0.5),
    jk.Ensemble(exact_members(5, np.eye(2))),
)


def _exact(lag):
    """Without model noise, every state is a linear function of the first."""
    powers, means, variances = [np.linalg.matrix_power(F, k) for k in TIMES], [], []
    for row, power in enumerate(powers):
        used = np.flatnonzero(~np.isnan(RECORD) & (row + lag >= TIMES))
        matrix, noise = np.vstack([H @ powers[k] for k in used]), block_diag(*[0.5] * len(used))
        mean, cov, _ = kalman_update(np.zeros(2), np.eye(2), matrix, noise, RECORD[used])
        means.append(power @ mean)
        variances.append(np.diag(power @ cov @ power.T))
    return means, variances


@each_analysis((jk.ETKF(rotate=True), jk.EAKF()))
@pytest.mark.parametrize("lag", [None, 0, 2, 50])
@pytest.mark.slow_except("None-ETKF", "2-EAKF")
def test_square_root_smoothers_are_exact(analysis, lag):
    smoothed = jk.smooth(MODEL, jk.EnKF(5, analysis), TIMES, RECORD, key=KEY, lag=lag)
    means, variances = _exact(6 if lag is None else lag)
    close(smoothed.mean, means)
    close(smoothed.variance, variances)


@each_analysis(ANALYSES[:3])
@pytest.mark.parametrize("lag", [None, 8])
@pytest.mark.slow
def test_the_localized_smoother_beats_its_filter_on_lorenz96(analysis, lag):
    model, times = jk.systems.lorenz96(cov=0.01), 0.05 * np.arange(400)
    truth = jk.simulate(model, times, key=KEY, replicates=4)
    filter = jk.EnKF(14, analysis, inflation=1.06, localization=ring(4.0, 40))
    arguments, options = (model, filter, times, truth.observations), {"key": KEY, "replicates": 4}
    run, smoothed = jk.assimilate(*arguments, **options), jk.smooth(*arguments, lag=lag, **options)
    close(smoothed.mean[:, -1], run.mean[:, -1], atol=1e-6)
    gains = (run.mean - truth.states) ** 2 - (smoothed.mean - truth.states) ** 2
    blocks = gains[:, 100:].reshape(4 * 5, -1).mean(axis=1)  # 3 time units apart: independent
    assert blocks.mean() > SIGMAS * blocks.std(ddof=1) / len(blocks) ** 0.5


@pytest.mark.parametrize("lag", [None, 3])
@pytest.mark.slow
def test_a_far_observation_does_not_reach_the_past(lag):
    prior = jk.Ensemble(np.random.default_rng(0).normal(size=(4, 2)))
    model = jk.Model(jk.SDE(lambda t, x: -x), jk.Samples(lambda t, x: x[:1], 1.0), prior)
    filter = jk.EnKF(4, jk.ETKF(), localization=jk.GaspariCohn(1.0, [0, 10], [0]))
    smoothed = jk.smooth(model, filter, [0, 0.1], [jnp.nan, 5.0], key=KEY, lag=lag)
    close(smoothed.mean[0, 1], prior.array[:, 1].mean())
    assert smoothed.mean[0, 0] > prior.array[:, 0].mean() + 0.1


@pytest.mark.parametrize("lag", [None, 2])
@pytest.mark.slow_except("2")
def test_one_run_goes_in_segments_with_a_bar_and_equals_one_scan(lag, capsys, monkeypatch):
    model, record = jk.systems.linear(continuous=False), np.sin(np.arange(60.0)).reshape(30, 2)

    def smooth(record, **options):
        return jk.smooth(model, jk.EnKF(5), np.arange(30) / 8, record, key=KEY, lag=lag, **options)

    close(smooth(record, progress=True).mean, jax.jit(smooth)(record).mean)
    assert "30/30" in capsys.readouterr().err
    counts = []

    def interrupt(pace, seconds, count):
        counts.append(count)
        raise KeyboardInterrupt

    monkeypatch.setattr("jaxenkf.runs.segments._Pace.took", interrupt)
    with pytest.raises(KeyboardInterrupt):
        smooth(record, progress=True)
    assert counts == [1]
