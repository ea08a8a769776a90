"""`cross_cov`, against SciPy's Riccati solver and the joint covariance that it states."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.linalg import solve_continuous_are

import jaxenkf as jk

from ..support.common import KEY, close, exact_members, identity, mean_is, slope_is, still

A, H = np.array([[-1.0, 0.5], [-0.3, -0.6]]), np.array([[1.0, 0.0], [0.4, 1.0]])
Q, C = np.array([[1.0, 0.2], [0.2, 0.8]]), np.array([[0.25, 0.05], [0.05, 0.4]])
S = np.array([[0.3, -0.1], [0.15, 0.25]])
STEP = 2.0**-9
TIMES = STEP * np.arange(4097)


def linear(cross=S, cov=C, model_cov=Q):
    observation = jk.Increments(jk.Linear(H), cov, cross)
    return jk.Model(jk.SDE(jk.Linear(A), model_cov), observation, jk.Ensemble(exact_members(4, Q)))


def settled(seen):
    """The Kalman–Bucy filter's stationary covariance, given these components."""
    return solve_continuous_are(A.T, H[seen].T, Q, C[np.ix_(seen, seen)], s=S[:, seen])


@pytest.fixture(scope="module")
def truth():
    return jk.simulate(linear(), TIMES, key=KEY)


def test_a_simulation_has_the_joint_covariance(truth):
    before = np.asarray(truth.states[:-1])
    signal = np.diff(truth.states, axis=0) - STEP * before @ A.T
    noise = np.hstack([signal, truth.observations[1:] - STEP * before @ H.T]) / STEP**0.5
    mean_is(noise[:, :, None] * noise[:, None], np.block([[Q, S], [S.T, C]]))


@pytest.mark.parametrize("filter", [jk.modified(4), jk.modified(4).limit()], ids=["EnKF", "limit"])
def test_the_covariance_settles_where_the_riccati_equation_says(truth, filter):
    """The modified filter's is free of noise, and off by a few steps' worth of its rates."""
    for seen in ([0, 1], [1]):
        record = np.where(np.isin([0, 1], seen)[None], truth.observations, np.nan)
        run = jk.assimilate(linear(), filter, TIMES, record, key=KEY)
        close(np.cov(run.state.ensemble.T), settled(seen), rtol=0, atol=2 * STEP)


def test_the_mean_is_the_kalman_bucy_filters(truth):
    run = jk.assimilate(linear(), jk.modified(4).limit(), TIMES, truth.observations, key=KEY)
    gain, mean = (settled([0, 1]) @ H.T + S) @ np.linalg.inv(C), np.zeros(2)
    for increment in np.asarray(truth.observations[1:]):
        mean = mean + STEP * A @ mean + gain @ (increment - STEP * H @ mean)
    close(run.mean[-1], mean, rtol=0, atol=4 * STEP)


def test_the_exact_filter_conditions_the_joint_law_and_settles_there_too(truth):
    model = dataclasses.replace(linear(), prior=jk.Gaussian(np.zeros(2), 0.0))
    run = jk.kalman_filter(model, TIMES, truth.observations)
    close(run.variance[-1], np.diag(settled([0, 1])), rtol=0, atol=2 * STEP)
    joint, mixing = STEP * np.block([[Q, S], [S.T, C]]), np.hstack([STEP * H, np.eye(2)])
    gain = joint[:2] @ mixing.T @ np.linalg.inv(mixing @ joint @ mixing.T)
    close(run.mean[1], gain @ truth.observations[1])
    close(run.variance[1], np.diag(STEP * Q - gain @ mixing @ joint[:, :2]))


def test_a_subclass_of_increments_still_takes_its_own_fields():
    class Scaled(jk.Increments):
        scale: float

    assert Scaled(identity, 1.0, 2.0).cross_cov is None


def test_with_nothing_observed_members_get_all_of_the_noise():
    observation = jk.Increments(identity, C, S)
    model = jk.Model(jk.SDE(still, Q), observation, jk.Gaussian(np.zeros(2), 0.0))
    members = np.asarray(
        jk.forecast(model, jk.EnKF(4000), [0, 1], start=None, key=KEY).state.ensemble
    )
    mean_is(members[:, :, None] * members[:, None], Q)


def means(model, record):
    return jk.assimilate(model, jk.classical(4), TIMES[:8], record[:8], key=KEY).mean


def test_zero_is_no_correlation(truth):
    close(*(means(linear(cross), truth.observations) for cross in (None, 0 * S)))


def test_labels_and_covariances_that_vary_give_the_same_run(truth):
    record = pd.DataFrame(np.asarray(truth.observations), columns=["a", "b"])
    labelled = pd.DataFrame(S, columns=["a", "b"])[["b", "a"]]
    varying = linear(labelled, lambda t: jnp.asarray(C), lambda t: jnp.asarray(Q))
    close(means(varying, record), means(linear(), truth.observations))


def test_noise_that_is_wholly_shared_runs():
    observation = jk.Increments(still, 0.3, [[(0.7 * 0.3) ** 0.5]])
    model = jk.Model(jk.SDE(still, 0.7), observation, jk.Gaussian(np.zeros(1), 0.0))
    path = jk.simulate(model, [0, 1], key=KEY)
    close(path.states[1], (0.7 / 0.3) ** 0.5 * path.observations[1], atol=1e-6)


def with_dynamics(dynamics):
    return dataclasses.replace(linear(), dynamics=dynamics)


def run_with(call, filter):
    return call(linear(), filter, [0, 1], np.zeros((2, 2)), key=KEY)


GRID = {"horizon": 1.0, "steps": [0.5], "reference_step": 0.25, "replicates": 2, "key": KEY}
LOCAL = jk.EnKF(4, localization=jk.GaspariCohn(1.0, np.arange(2), np.arange(2)))


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda: linear(3 * S), "not positive semidefinite"),
        (lambda: linear(S[:1]), r"must be \(2, 2\)"),
        (lambda: linear(0.1), "two axes"),
        (lambda: with_dynamics(jk.SDE(still, Q, substeps=2)), "finer `times`"),
        (lambda: with_dynamics(jk.SDE(still, diffusion=lambda t, x: Q)), "additive"),
        (lambda: run_with(jk.assimilate, jk.IEnKS(4)), "`cross_cov`.*EnKF"),
        (lambda: run_with(jk.smooth, LOCAL), "`cross_cov`.*`lag`"),
        (
            lambda: jk.bounds_study(linear(), jk.mixed(4), jk.Constants(1, 1, 1), **GRID),
            "`cross_cov`",
        ),
    ],
)
def test_what_cannot_work_is_refused(mistake, words):
    with pytest.raises(ValueError, match=words):
        mistake()


def test_a_traced_cross_cov_that_is_too_large_is_a_breakdown():
    run = jax.jit(lambda cross: jk.simulate(linear(cross), [0, 1], key=KEY, throw=False).ok)
    assert run(S)
    assert not run(3 * S)


def correlated(model, cross):
    observation = dataclasses.replace(model.observation, cross_cov=cross)
    return dataclasses.replace(model, observation=observation)


@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.filterwarnings("ignore:The mean difference is lost")  # it is zero by symmetry
def test_with_a_nonlinear_g_the_filter_and_its_levels_reach_the_limit():
    model, runs = (
        correlated(jk.systems.bounded(), 0.25 * np.eye(2)),
        {"replicates": 512, "key": KEY},
    )
    grid = {"horizon": 1.0, "steps": [2**-5, 2**-6, 2**-7], "reference_step": 2**-11}
    study = jk.convergence_study(model, jk.classical(8), **grid, **runs)
    slope_is(study.rate("final"), 1, allowance=0.1)
    levels = jk.level_study(model, jk.classical(8), np.linspace(0, 1, 257), levels=3, **runs)
    slope_is(levels.rate("distance"), 1, allowance=0.1)


@pytest.mark.slow
@pytest.mark.heavy
def test_tune_finds_the_correlation():
    model = correlated(jk.systems.ornstein_uhlenbeck(cov=1.0), np.array([[0.35]]))
    times = np.arange(16_001) / 32
    record = jk.simulate(model, times, key=KEY).observations
    start = correlated(model, np.array([[0.1]]))
    fit = jk.tune(
        start, jk.modified(8), times, record, key=KEY, where=lambda m, f: m.observation.cross_cov
    )
    # Whittle's information is T/4π ∫ (∂ log f)² dω, for the spectrum f = C + (Q + 2aS)/(a² + ω²).
    information = times[-1] * 8 / (1 + 1.7 / 0.25) ** 1.5
    assert abs(fit.model.observation.cross_cov[0, 0] - 0.35) < 4 / information**0.5
