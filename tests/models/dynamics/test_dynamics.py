"""Simulation and the ready-made systems, against closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxenkf as jk

from ...support.common import KEY, close, identity, mean_is, random_cov, stay, still

SAMPLES = jk.Samples(identity, 1.0)


def _final_state(dynamics, start, time):
    model = jk.Model(dynamics, SAMPLES, jk.Gaussian(start, 0.0))
    return np.asarray(jk.simulate(model, [0, time], key=KEY).states[-1])


@pytest.mark.parametrize(("solver", "order"), [(jk.Euler(), 1), (jk.RK4(), 4)])
@pytest.mark.slow
def test_solvers_have_their_order(solver, order):
    dynamics = (jk.SDE(lambda t, x: jnp.cos(t) * x, solver=solver, substeps=n) for n in (64, 128))
    coarse, fine = (_final_state(each, [1.0], 1.0)[0] - np.exp(np.sin(1)) for each in dynamics)
    assert abs(np.log2(coarse / fine) - order) < 0.02


def _outer(rows):
    return rows[:, :, None] * rows[:, None]


def test_full_covariances_per_unit_time():
    rng = np.random.default_rng(0)
    Q, C, P = (random_cov(rng, 2) for _ in range(3))
    observation = jk.Increments(lambda t, x: jnp.array([3.0, -1.0]), C)
    model = jk.Model(jk.SDE(still, Q, substeps=2), observation, jk.Gaussian([1.0, 2.0], P))
    paths = jk.simulate(model, [0, 0.3], key=KEY, replicates=20_000)
    mean_is(_outer(paths.states[:, 0] - [1, 2]), P)
    mean_is(_outer(paths.states[:, 1] - paths.states[:, 0]), 0.3 * Q)
    mean_is(_outer(paths.observations[:, 1] - [0.9, -0.3]), 0.3 * C)
    assert np.all(paths.observations[:, 0] == 0)


def test_diffusion_is_itos():
    dynamics = jk.SDE(
        still, diffusion=lambda t, x: jnp.outer(x, jnp.array([0.3, 0.4])), substeps=10
    )
    model = jk.Model(dynamics, SAMPLES, jk.Gaussian([1.0], 0.0))
    states = jk.simulate(model, [0, 1], key=KEY, replicates=20_000).states[:, 1, 0]
    mean_is(states, 1)  # Stratonovich's reading gives 1.13
    mean_is(states**2, (1 + 0.25 / 10) ** 10)


def test_a_simulator_gets_a_key_for_each_member_and_step():
    step = jk.Transition(lambda t0, t1, x, key: x + jax.random.exponential(key, x.shape), 0.5)
    model = jk.Model(step, SAMPLES, jk.Gaussian([0.0], 0.0))
    run = jk.assimilate(model, jk.classical(20_000), [0, 1, 5], [np.nan] * 3, key=KEY)
    mean_is(run.state.ensemble, 2)
    mean_is((run.state.ensemble - 2) ** 2, 2 + 2 * 0.5)


def test_a_signal_starts_at_a_random_member():
    model = jk.Model(jk.Transition(stay), SAMPLES, jk.Ensemble([[0.0], [1.0], [2.0]]))
    starts = jk.simulate(model, [0], key=KEY, replicates=3000).states[:, 0]
    mean_is(starts == np.arange(3), 1 / 3)


def _lorenz96(x):
    return [(x[(i + 1) % 6] - x[i - 2]) * x[i - 1] - x[i] + 8 for i in range(6)]


@pytest.mark.parametrize(
    ("model", "equations"),
    [
        (jk.systems.lorenz96(6), _lorenz96),
        (
            jk.systems.lorenz63(),
            lambda x: [10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]],
        ),
        (jk.systems.double_well(2.0), lambda x: 2 * (x - x**3)),
        (jk.systems.ornstein_uhlenbeck(3.0), lambda x: -3 * x),
        (jk.systems.linear(), lambda x: [x[1] - x[0], -x[0] - x[1] / 2]),
        (jk.systems.bounded(), lambda x: np.tanh([x[1] - x[0], -x[0] - x[1] / 2])),
    ],
)
def test_drifts(model, equations):
    state = np.random.default_rng(0).normal(size=model.dimension)
    close(model.dynamics.drift(0.0, jnp.asarray(state)), equations(state))


def test_kuramoto_sivashinsky_agrees_with_a_stiff_solver():
    model, waves = jk.systems.kuramoto_sivashinsky(64, substeps=200), np.arange(33) / 16

    def equation(t, u):
        modes = (waves**2 - waves**4) * np.fft.rfft(u) - 0.5j * waves * np.fft.rfft(u**2)
        return np.fft.irfft(modes)

    exact = solve_ivp(equation, (0, 10), model.prior.mean, "LSODA", rtol=1e-10, atol=1e-10).y[:, -1]
    close(_final_state(model.dynamics, model.prior.mean, 10.0), exact, atol=1e-6)


@pytest.mark.slow
def test_kuramoto_sivashinsky_is_tracked():
    filter = jk.EnKF(40, jk.ETKF(), inflation=1.05)
    model, times = jk.systems.kuramoto_sivashinsky(), np.arange(400.0)
    twin = jk.twin_experiment(model, filter, times, replicates=2, key=KEY, burn_in=200)
    assert np.all(twin.rmse < 0.3)  # the observations alone give 1
