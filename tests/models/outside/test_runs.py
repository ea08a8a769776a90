"""An outside simulator in every call that runs a model, against the same model in JAX."""

import dataclasses
import traceback

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import jaxenkf as jk

from ...support import simulators
from ...support.common import KEY, close, identity, same_trees

TIMES, RECORD, FILTER = np.arange(4.0), np.array([[0.5], [0.2], [np.nan], [1]]), jk.EnKF(6)
CALLS = []


def step(t0, t1, x, rng):
    CALLS.append(t0)
    return x * 0.5 ** (t1 - t0)


def first_squared(t, x):
    return x[:1] ** 2


def model_of(step, g):
    return jk.Model(jk.Transition(step, 0.1), jk.Samples(g, 0.5), jk.Gaussian([1.0, 0.0], 1.0))


INSIDE = model_of(lambda t0, t1, x, key: x * 0.5 ** (t1 - t0), first_squared)
OUTSIDE = model_of(jk.external(step), jk.external(first_squared, like=[0]))
EACH_CALL = {
    "assimilate": lambda m: jk.assimilate(m, FILTER, TIMES, RECORD, key=KEY).mean,
    "replicates": lambda m: jk.assimilate(m, FILTER, TIMES, RECORD, key=KEY, replicates=3).mean,
    "simulate": lambda m: jk.simulate(m, TIMES, key=KEY).observations,
    "smooth": lambda m: jk.smooth(m, FILTER, TIMES, RECORD, key=KEY).mean,
    "lagged": lambda m: jk.smooth(m, FILTER, TIMES, RECORD, key=KEY, lag=1).mean,
    "twin": lambda m: jk.twin_experiment(m, FILTER, TIMES, key=KEY, replicates=3).rmse,
}
RUNS = {"assimilate": 6, "replicates": 18, "simulate": 1, "smooth": 6, "lagged": 6, "twin": 21}


@pytest.mark.slow_except("assimilate")
@pytest.mark.parametrize("name", EACH_CALL)
def test_it_gives_what_jax_gives_with_one_call_for_each_member_and_step(name):
    CALLS.clear()
    same_trees(EACH_CALL[name](OUTSIDE), EACH_CALL[name](INSIDE))
    assert sorted(CALLS) == sorted([0, 1, 2] * RUNS[name])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["simulate", "twin"])
def test_a_wrong_shape_is_our_own_error_in_one_run_and_in_many(name):
    with pytest.raises(ValueError, match=r"returned shape \(1,\), but the state") as raised:
        EACH_CALL[name](model_of(jk.external(lambda t0, t1, x, rng: x[:1]), first_squared))
    assert "CpuCallback" not in "".join(traceback.format_exception(raised.value))


@pytest.mark.slow
def test_a_study_takes_an_outside_drift():
    def study(drift):
        model = jk.Model(jk.SDE(drift, 1.0), jk.Increments(identity, 1.0), jk.Gaussian(0.0, 1.0))
        options = {"steps": [1 / 2, 1 / 4], "reference_step": 1 / 16, "replicates": 2, "key": KEY}
        with pytest.warns(jk.StudyWarning):
            return jk.convergence_study(model, jk.classical(3), horizon=1.0, **options)

    same_trees(study(jk.external(lambda t, x: -np.sin(x))), study(lambda t, x: -jnp.sin(x)))


@pytest.mark.slow
def test_a_random_simulator_goes_on_from_a_state_and_from_a_checkpoint(tmp_path):
    model = model_of(jk.external(simulators.decay), first_squared)
    whole = jk.assimilate(model, FILTER, TIMES, RECORD, key=KEY)
    early = jk.assimilate(model, FILTER, TIMES[:2], RECORD[:2], key=KEY)
    late = jk.assimilate(model, FILTER, TIMES[2:], RECORD[2:], key=KEY, start=early.state)
    close(late.mean, whole.mean[2:])
    for count in (2, 3):
        CALLS.clear()
        jk.twin_experiment(OUTSIDE, FILTER, TIMES, key=KEY, replicates=count, checkpoint=tmp_path)
    assert len(CALLS) == 2 * 3 * 7  # the third replicate, and the first as a check


@pytest.mark.slow
def test_a_single_run_that_was_saved_is_not_run_again(tmp_path):
    for _ in range(2):
        CALLS.clear()
        run = jk.assimilate(OUTSIDE, FILTER, TIMES, RECORD, key=KEY, checkpoint=tmp_path)
    assert len(CALLS) == 6  # one step of each member, as a check
    close(run.mean, EACH_CALL["assimilate"](INSIDE))


def failing(**options):
    def solver(t0, t1, x, rng):
        CALLS.append(t0)
        return simulators.refuses_positive(t0, t1, x, rng)

    CALLS.clear()
    members = np.array([[-9.0], [-8.0], [-7.0], [-9.0], [-8.0], [1.0]])
    model = jk.Model(jk.Transition(jk.external(solver)), INSIDE.observation, jk.Ensemble(members))
    filter = jk.EnKF(6, max_failed=options.pop("max_failed", 0))
    return jk.assimilate(model, filter, TIMES, np.nan * RECORD, key=KEY, **options)


def test_an_exception_is_shown_with_the_breakdown_and_ends_the_calls():
    message = r"row 1.*`solver` raised in 1 call.*for \(0., 1., \[1.\]\).*gave up"
    with pytest.raises(jk.BreakdownError, match=message) as raised:
        failing()
    assert "in refuses_positive" in "".join(traceback.format_exception(raised.value))
    assert CALLS == [0] * 6


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"throw": False}, {"replicates": 2}, {"max_failed": 1}])
def test_a_run_that_does_not_raise_warns_of_the_exception(options):
    run = failing(**options)
    assert np.all(run.ok == ("max_failed" in options))
    assert "ArithmeticError: the solver gave up" in " ".join(run.warnings)
    if "max_failed" in options:
        assert run.replaced.tolist() == [0, 1, 0, 0]


@pytest.mark.slow
def test_a_scipy_model_runs_with_inputs_and_numpy_on_a_tracer_names_external():
    def filling(t0, t1, x, rng, inputs):
        return solve_ivp(lambda t, x: [inputs["rain"]], (t0, t1), x).y[:, -1]

    model = jk.Model(jk.Transition(filling), jk.Samples(identity, 1.0), jk.Gaussian(0.0, 0.0))
    options = {"inputs": pd.DataFrame({"rain": [1.0, 5, 9]}), "key": KEY}
    with pytest.raises(TypeError, match="`external`"):
        jk.simulate(model, [0, 1, 2], **options)
    model = dataclasses.replace(model, dynamics=jk.Transition(jk.external(filling)))
    close(jk.simulate(model, [0, 1, 2], **options).states[:, 0], [0, 1, 6])


@pytest.mark.slow
def test_gradients_and_tuning_are_refused_with_the_reason():
    def likelihood(record):
        return jk.assimilate(OUTSIDE, FILTER, TIMES, record, key=KEY).log_likelihood

    with pytest.raises(TypeError, match="no derivative"):
        jax.grad(likelihood)(RECORD)
    with pytest.raises((TypeError, ValueError), match=r"`external`.*`invert`"):
        jk.tune(OUTSIDE, FILTER, TIMES, RECORD, where=lambda m, f: m.observation.cov, key=KEY)
