"""The paper's filters and their limits, against its formulas, Kalman–Bucy and Diffrax."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import sqrtm

import jaxenkf as jk
from jaxenkf import reference

from ..support.common import KEY, SIGMAS, close, exact_members, random_cov
from . import noise

RNG = np.random.default_rng(0)
A, H = RNG.normal(size=(3, 3)), RNG.normal(size=(2, 3))
Q, C, START = random_cov(RNG, 3), random_cov(RNG, 2), RNG.normal(size=(6, 3))
MODEL = jk.Model(
    jk.SDE(lambda t, x: jnp.tanh(A @ x), Q),
    jk.Increments(lambda t, x: jnp.sin(H @ x), C),
    jk.Ensemble(START),
)
# The roots that the package draws with. Any others give the same law.
SCALE = np.sqrt(np.diag(Q))
Q_ROOT, C_ROOT = SCALE[:, None] * sqrtm(Q / np.outer(SCALE, SCALE)), np.linalg.cholesky(C)
each_filter = pytest.mark.parametrize("name", ["classical", "modified", "mixed", "unperturbed"])


def _noises(count, step):
    shapes = {"model": (6, 3), "observation": (6, 2)}
    return [noise.increments(KEY, name, shape, count, step) for name, shape in shapes.items()]


def _f(X):
    return np.tanh(X @ A.T)


def _g(X):
    return np.sin(X @ H.T)


def _discrete_step(X, h, dY, noise, errors):
    X = reference.euler_forecast(X, _f, Q, h, noise)
    row = X, h * _g(X), dY, h * C
    return reference.denkf(*row) if errors is None else reference.perturbed_obs(*row, errors)


def _limit_step(X, h, dY, noise, errors):
    return reference.kalman_bucy_step(X, _f, _g, Q, C, h, dY, noise, errors)


def _transcribed(step, name, lengths, record, model_noise, observation_noise):
    path = [START]
    for h, dY, dW, dV in zip(lengths, record, model_noise, observation_noise, strict=True):
        noise = None if name == "modified" else dW @ Q_ROOT.T
        errors = {"classical": dV @ C_ROOT.T, "unperturbed": 0 * dV}.get(name)
        path.append(step(path[-1], h, dY, noise, errors))
    return np.stack(path)


def _whole(t, ensemble):
    return ensemble


@each_filter
@pytest.mark.slow_except("classical", "modified")
def test_steps_on_uneven_times_equal_the_transcription(name):
    times, filter = np.array([0, 0.1, 0.13, 0.4]), getattr(jk, name)(6)
    record, lengths = np.array([[0, 0], [0.2, -0.1], [0.05, 0.1], [-0.4, 0.3]]), np.diff(times)
    noises = [np.sqrt(lengths)[:, None, None] * x for x in _noises(3, 1.0)]
    steps = (filter, _discrete_step), (filter.limit(), _limit_step)
    for each, step in steps:
        run = jk.assimilate(MODEL, each, times, record, key=KEY, save=_whole)
        close(run.saved, _transcribed(step, name, lengths, record[1:], *noises))


@pytest.mark.parametrize("name", ["classical", "modified"])
@pytest.mark.filterwarnings("ignore::jaxenkf.StudyWarning")
@pytest.mark.slow_except("classical")
def test_a_study_drives_every_step_with_sums_of_the_limits_increments(name):
    ratios, fine, filter = (4, 12, 6), 1 / 48, getattr(jk, name)(6)
    grid = {"horizon": 0.5, "steps": [r * fine for r in ratios], "reference_step": fine, "key": KEY}
    drivers = (
        np.asarray(jk.simulate(MODEL, fine * np.arange(25), key=KEY).observations[1:]),
        *_noises(24, fine),
    )
    limit = _transcribed(_limit_step, name, [fine] * 24, *drivers)
    path, study = (
        jk.coupled_path(MODEL, filter, **grid),
        jk.convergence_study(MODEL, filter, replicates=2, **grid),
    )
    close(path.limit, limit)
    for level, ratio in enumerate(ratios):
        sums = [x.reshape(-1, ratio, *x.shape[1:]).sum(axis=1) for x in drivers]
        coarse = _transcribed(_discrete_step, name, [ratio * fine] * (24 // ratio), *sums)
        held = coarse[np.arange(25) // ratio]
        close(path.ensembles[level], held)
        errors = np.sum((held - limit) ** 2, axis=(1, 2))
        close(study.sums[0, :, level], errors)
        found = study.final[0, level], study.sup_all[0, level], study.sup_grid[0, level]
        close(found, [errors[-1], errors.max(), errors[::ratio].max()])


@pytest.mark.parametrize("name", ["classical", "modified", "mixed"])
@jax.numpy_rank_promotion("allow")
@pytest.mark.slow_except("classical", "modified")
def test_the_limit_agrees_with_diffrax_on_the_same_brownian_path(name):
    times, step = np.linspace(0, 1, 65), 1 / 64
    record = np.asarray(jk.simulate(MODEL, times, key=KEY).observations)
    paths = [np.cumsum(np.concatenate([0 * x[:1], x]), 0) for x in (record[1:], *_noises(64, step))]

    def gain(X):
        return jnp.cov(X.T, jnp.sin(X @ H.T).T)[:3, 3:] @ np.linalg.inv(C)

    def drift(t, X, _):
        gX = jnp.sin(X @ H.T)
        seen = gX if name == "classical" else (gX + gX.mean(axis=0)) / 2
        spreading = (X - X.mean(axis=0)) @ jnp.linalg.inv(jnp.cov(X.T)) @ Q / 2
        return jnp.tanh(X @ A.T) - seen @ gain(X).T + (name == "modified") * spreading

    def driven(apply, path):
        control = diffrax.LinearInterpolation(times, path.reshape(65, -1))
        blank = jnp.zeros(path[0].size)

        def field(t, X, _):
            return jax.jacfwd(lambda d: apply(X, d.reshape(path[0].shape)) + 0 * X)(blank)

        return diffrax.ControlTerm(field, control)

    terms = [diffrax.ODETerm(drift), driven(lambda X, dY: gain(X) @ dY, paths[0])]
    if name != "modified":
        terms.append(driven(lambda X, dW: dW @ Q_ROOT.T, paths[1]))
    if name == "classical":
        terms.append(driven(lambda X, dV: dV @ (gain(X) @ C_ROOT).T, paths[2]))
    solution = diffrax.diffeqsolve(diffrax.MultiTerm(*terms), diffrax.Euler(), 0, 1, step, START)
    run = jk.assimilate(MODEL, getattr(jk, name)(6).limit(), times, record, key=KEY)
    close(run.state.ensemble, solution.ys[0], rtol=1e-8)


def _linear(prior):
    return jk.Model(jk.SDE(jk.Linear(A / 2), Q), jk.Increments(jk.Linear(H), C), prior)


def _smooth_record(count):
    """Increments of Y(t) = (sin t, t²), for which the Kalman–Bucy equations are ordinary ones."""
    times = np.linspace(0, 1, count + 1)
    return times, np.diff(np.stack([np.sin(times), times**2], axis=1), axis=0, prepend=0)


def _kalman_bucy():
    def equations(t, state):
        mean, P = state[:3], state[3:].reshape(3, 3)
        gain = P @ H.T @ np.linalg.inv(C)
        riccati = A / 2 @ P + P @ A.T / 2 + Q - gain @ H @ P
        return np.r_[A / 2 @ mean + gain @ ([np.cos(t), 2 * t] - H @ mean), riccati.ravel()]

    start = np.r_[np.zeros(3), np.eye(3).ravel()]
    return solve_ivp(equations, (0, 1), start, rtol=1e-11, atol=1e-12).y[:, -1]


def _gap_from_kalman_bucy(ensemble):
    return np.r_[np.mean(ensemble, axis=0), np.cov(ensemble.T).ravel()] - _kalman_bucy()


def test_the_modified_limit_follows_kalman_bucy_and_riccati_at_first_order():
    model, filter = _linear(jk.Ensemble(exact_members(6, np.eye(3)))), jk.modified(6).limit()
    runs = (jk.assimilate(model, filter, *_smooth_record(n), key=KEY) for n in (1000, 2000))
    coarse, fine = (_gap_from_kalman_bucy(np.asarray(run.state.ensemble)) for run in runs)
    assert np.abs(fine).max() < 2e-3
    assert np.abs(2 * fine - coarse).max() < 2e-5  # what is left is of second order


@pytest.mark.slow
@pytest.mark.heavy
def test_the_classical_limit_approaches_kalman_bucy_as_members_grow():
    model, record, logs, variances = (
        _linear(jk.Gaussian(np.zeros(3), 1.0)),
        _smooth_record(256),
        [],
        [],
    )
    for members in (32, 512):
        run = jk.assimilate(model, jk.classical(members).limit(), *record, key=KEY, replicates=64)
        squares = [np.sum(_gap_from_kalman_bucy(x) ** 2) for x in run.state.ensemble]
        logs.append(np.log(np.mean(squares)))
        variances.append(np.var(squares) / np.mean(squares) ** 2 / 64)
    assert abs(logs[0] - logs[1] - np.log(16)) < SIGMAS * sum(variances) ** 0.5
