"""How many steps cross a gap, and the warnings for steps that do not suit the drift."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxenkf as jk

from ...support.common import KEY, SIGMAS, close, identity, stay, still
from ...support.motion import from_point, unobserved, warns

DECAY, GAPS = jk.Linear([[-0.1]]), [0, 1, 31]


def _one(t, x):
    return jnp.ones(1)


def test_max_step_takes_the_fewest_equal_steps():
    model = from_point(jk.SDE(DECAY, max_step=0.3), 1.0)
    times = np.cumsum([0, 0.1, 0.3, 0.9, 1.0, 30.0])
    factors = [
        (1 - 0.1 * gap / n) ** n for gap, n in zip(np.diff(times), [1, 1, 3, 4, 100], strict=True)
    ]
    expected = np.cumprod([1, *factors])
    close(jk.simulate(model, times, key=KEY).states[:, 0], expected)
    close(unobserved(model, times, replicates=2).mean[1, :, 0], expected)


def test_max_step_draws_what_the_same_substeps_draw():
    by_length, by_count = (
        unobserved(from_point(jk.SDE(DECAY, 1.0, **option)), [0, 1, 2])
        for option in ({"max_step": 0.25}, {"substeps": 4})
    )
    close(by_length.state.ensemble, by_count.state.ensemble)


def test_a_gradient_passes_through_a_varying_number_of_steps():
    def last(rate):
        model = from_point(jk.SDE(jk.Linear(rate * jnp.eye(1)), max_step=0.5), 1.0)
        return unobserved(model, [0, 1, 31]).mean[-1, 0]

    close(jax.grad(last)(-0.1), 31 * 0.95**61)


def test_dt_repeats_the_step_with_its_own_times_keys_and_noise():
    def step(t0, t1, x, key):
        return x + jnp.stack([1.0, t0, t1 - t0, jax.random.normal(key), 0.0])

    model = from_point(jk.Transition(step, [0, 0, 0, 0, 2.0], dt=1), np.zeros(5))
    run = unobserved(model, [0, 1, 2, 10], jk.classical(4000))
    close(run.mean[:, :3], [[0, 0, 0], [1, 0, 1], [2, 1, 2], [10, 45, 10]])
    close(run.variance[-1, 3:], [10, 20], rtol=SIGMAS * (2 / 4000) ** 0.5)


def test_a_gap_that_dt_does_not_divide_is_refused():
    model = from_point(jk.Transition(stay, dt=0.1))
    assert jk.simulate(model, np.float32(0.1) * np.arange(50, dtype=np.float32), key=KEY).ok
    with pytest.raises(ValueError, match=r"`dt` is 0.1.*gap of 0.25 before row 2"):
        jk.simulate(model, [0, 0.1, 0.35], key=KEY)
    traced = jax.jit(lambda times: jk.simulate(model, times, key=KEY, throw=False).ok)
    assert [bool(traced(jnp.array([0, end]))) for end in (0.3, 0.25, 0.01)] == [True, False, False]


@pytest.mark.parametrize("call", ["simulate", "assimilate", "smooth", "twin"])
@pytest.mark.slow_except("assimilate")
def test_one_step_over_a_long_gap_keeps_its_number_and_warns(call):
    model = from_point(jk.SDE(lambda t, x: -0.1 * x), 1.0)

    def run(times):
        if call == "simulate":
            return jk.simulate(model, times, key=KEY)
        if call == "twin":
            return jk.twin_experiment(model, jk.classical(3), times, replicates=2, key=KEY)
        return unobserved(model, times, call=getattr(jk, call))

    warns(result := run(GAPS), "max_step")
    if call == "assimilate":
        close(result.mean[-1], -1.8)
    assert run([0, 1, 3]).warnings == ()


@pytest.mark.parametrize(
    ("solver", "short", "long"), [(jk.Euler(), 0.5, 0.7), (jk.RK4(), 1.5, 3)], ids=["Euler", "RK4"]
)
def test_a_long_step_is_judged_by_the_drifts_rate_in_any_units(solver, short, long):
    spring = jk.Linear([[0, 1], [-1e8, 0]])  # a radian takes 1e-4
    model = from_point(jk.SDE(spring, solver=solver), [1.0, 0.0])
    assert jk.simulate(model, [0, 1e-4 * short], key=KEY).warnings == ()
    warns(jk.simulate(model, [0, 1e-4 * long], key=KEY), "too long")


def test_deterministic_noise_that_overshoots_keeps_the_papers_number_and_warns():
    def run(scale):
        prior = jk.Ensemble(scale * np.array([[-1.0], [0], [1]]))
        model = jk.Model(jk.SDE(still, 1.0), jk.Samples(identity, 1.0), prior)
        return unobserved(model, [0, 1], jk.modified(3))

    warns(narrow := run(1e-3), "overshoots")
    close(narrow.variance[1], 250001, rtol=1e-6)
    assert run(2.0).warnings == ()


@pytest.mark.usefixtures("float32")
def test_a_drift_that_sees_rounded_times_warns():
    def run(origin):
        model = from_point(jk.SDE(lambda t, x: jnp.where(t >= origin + 10, 1.0, 0.0)[None]))
        return jk.simulate(model, origin + np.arange(31.0), key=KEY)

    warns(run(1.7e9), "Shift the times")
    assert (run(0.0).warnings, run(0.0).states[-1, 0]) == ((), 20)
    timeless = from_point(jk.SDE(_one))
    assert jk.simulate(timeless, 1.7e9 + np.arange(31.0), key=KEY).warnings == ()


@pytest.mark.usefixtures("float32")
def test_steps_that_rounding_loses_warn_and_an_equilibrium_does_not():
    warns(
        unobserved(from_point(jk.SDE(_one, substeps=100), 6.4e6), [0, 10]), "lost in its rounding"
    )
    rows = 0.1 * np.arange(2000)
    warns(jk.simulate(from_point(jk.SDE(_one), 6.4e6), rows, key=KEY), "lost in its rounding")
    assert jk.simulate(from_point(jk.SDE(_one), 64.0), rows, key=KEY).warnings == ()
    settling = from_point(jk.SDE(lambda t, x: 0.3 * (1 - x) + jnp.exp(-t)))
    assert jk.simulate(settling, rows, key=KEY).warnings == ()


@pytest.mark.parametrize(
    ("dynamics", "simulated", "predicted"),
    [
        (jk.SDE(_one), [0, 1], [1, 2]),
        (jk.SDE(_one, substeps=100), [0.495, 1.495], [0.505, 1.505]),
        (jk.Transition(lambda t0, t1, x, key: x + 0.25, dt=0.25), [3 / 8, 11 / 8], [5 / 8, 13 / 8]),
    ],
    ids=["one step", "substeps", "dt"],
)
@pytest.mark.slow_except("substeps")
def test_increments_gather_g_over_the_steps(dynamics, simulated, predicted):
    model = from_point(dynamics, observation=jk.Increments(identity, 1e-24))
    close(jk.simulate(model, [0, 1, 2], key=KEY).observations[1:, 0], simulated, atol=1e-10)
    run = jk.assimilate(model, jk.classical(3), [0, 1, 2], np.zeros(3), key=KEY)
    close(-run.diagnostics.innovation[1:, 0], predicted)


def test_a_models_parts_act_on_an_ensemble_by_themselves():
    ensemble, observation = jnp.arange(6.0).reshape(3, 2), jk.Samples(lambda t, x: t * x[0], 1.0)
    sde = jk.SDE(lambda t, x: t - x, diffusion=lambda t, x: jnp.ones((2, 5)))
    close(sde.move(ensemble, 2.0, 0.5), 1 + ensemble / 2)
    close(observation.predict(2.0, ensemble), 2 * ensemble[:, :1])
    assert (sde.noise_dimension(2), observation.size(2)) == (5, 1)


def test_a_step_that_skips_over_its_forcing_warns_and_a_switch_between_steps_does_not():
    model = from_point(jk.SDE(lambda t, x: jnp.stack([jnp.cos(t), t**2 * (t < 0.5)])), [0.0, 0.0])
    warns(jk.simulate(model, GAPS, key=KEY), "too long")
    assert jk.simulate(model, 0.5 * np.arange(40), key=KEY).warnings == ()


@pytest.mark.usefixtures("float32")
def test_noise_that_rounding_loses_warns():
    noise = jk.SDE(still, 1.0, substeps=1000)
    warns(jk.simulate(from_point(noise, 6.4e6), [0, 20], key=KEY), "lost in its rounding")
    assert jk.simulate(from_point(noise, 64.0), [0, 20], key=KEY).warnings == ()
