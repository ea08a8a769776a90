"""Which row of `inputs` reaches which function."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxenkf as jk
from jaxenkf.models.signatures import takes_inputs

from ...support.common import KEY, close, identity, same_trees, still
from ...support.motion import from_point, unobserved

TIMES = np.arange(3.0)
TABLE = pd.DataFrame({"push": [1.0, 5, 9], "offset": [10, 20, 30]}, TIMES)
FORCED = from_point(
    jk.SDE(lambda t, x, inputs: inputs["push"][None], solver=jk.RK4()),
    observation=jk.Samples(
        lambda t, x, inputs: x + inputs["offset"], lambda t, inputs: 1e-24 * inputs["push"]
    ),
)


def test_dynamics_hold_the_row_before_and_observations_get_their_own():
    truth = jk.simulate(FORCED, TIMES, inputs=TABLE, key=KEY)
    close(truth.states[:, 0], [0, 1, 6])
    close(truth.observations[:, 0], [10, 21, 36])
    save = lambda t, ensemble, inputs: inputs["offset"]  # noqa: E731
    run = jk.assimilate(
        FORCED, jk.classical(3), TIMES, [10, 21, 36], inputs=TABLE, key=KEY, save=save
    )
    close(run.diagnostics.innovation, 0)
    close(run.diagnostics.innovation_variance[:, 0], 1e-24 * TABLE.push, atol=0)
    assert run.saved.tolist() == [10, 20, 30]


def test_an_input_is_held_across_start():
    first = unobserved(FORCED, TIMES[:2], inputs=TABLE.iloc[:2])
    close(unobserved(FORCED, TIMES[2:], inputs=TABLE.iloc[2:], start=first.state).mean, 6)


@pytest.mark.slow
def test_inputs_reach_replicates_twins_and_gradients():
    close(unobserved(FORCED, TIMES, inputs=TABLE, replicates=2).mean[1, :, 0], [0, 1, 6])
    twin = jk.twin_experiment(FORCED, jk.classical(3), TIMES, inputs=TABLE, replicates=2, key=KEY)
    close(twin.rmse, 0)

    def last(inputs):
        return unobserved(FORCED, TIMES, inputs=inputs).mean[-1, 0]

    slopes = jax.grad(last)({name: jnp.asarray(TABLE[name], float) for name in TABLE})
    same_trees(slopes, {"push": np.array([1, 1, 0]), "offset": np.zeros(3)})


@pytest.mark.usefixtures("float32")
def test_every_row_of_a_long_table_is_right_in_float32():
    table = np.random.default_rng(0).normal(size=1000).astype(np.float32)
    model = from_point(jk.Transition(lambda t0, t1, x, key, inputs: inputs[None]))
    states = jk.simulate(model, 0.1 * np.arange(1000), inputs=table, key=KEY).states
    np.testing.assert_array_equal(states[1:, 0], table[:-1])


class _Module(eqx.Module):
    def __call__(self, t, x, inputs): ...


def _keyword(t, x, *, inputs): ...


def _third(t, x, inputs=None): ...


def test_only_a_parameter_that_nothing_else_fills_gets_inputs():
    asking = _keyword, _third, _Module(), jax.jit(_third), eqx.Partial(lambda a, t, x, inputs: 0, 1)
    filled = functools.partial(_keyword, inputs=1), eqx.Partial(_third, inputs=1)
    others = identity, lambda t, inputs: inputs, lambda t, x, **more: x, jnp.add
    assert all(takes_inputs(function, 2) for function in asking)
    assert not any(takes_inputs(function, 2) for function in (*filled, *others))


@pytest.mark.parametrize(
    ("model", "inputs", "message"),
    [
        (FORCED, None, "parameter named `inputs`, but none were given"),
        (FORCED, TABLE.rename(columns={"push": "pull"}), "no entry 'push'.*'pull'"),
        (from_point(jk.SDE(still)), {"push": np.ones(2)}, "push"),
    ],
)
def test_missing_inputs_are_named(model, inputs, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jk.simulate(model, TIMES, inputs=inputs, key=KEY)


def test_a_tables_padding_is_simulated_as_not_observed():
    inputs = {"bar": np.array([[1, 1], [1e-24, np.nan], [np.nan, np.nan]])}
    observation = jk.Samples(lambda t, x: jnp.tile(x, 2), lambda t, inputs: inputs["bar"])
    model = jk.Model(jk.SDE(still), observation, jk.Gaussian([0.0], 1.0))
    truth = jk.simulate(model, TIMES, inputs=inputs, key=KEY)
    np.testing.assert_array_equal(np.isnan(truth.observations), np.isnan(inputs["bar"]))
    options = {"inputs": inputs, "burn_in": 1.0, "replicates": 2, "key": KEY}
    close(jk.twin_experiment(model, jk.EnKF(3, jk.ETKF()), TIMES, **options).rmse, 0)


@pytest.mark.parametrize(
    ("dynamics", "cov", "remedy"),
    [
        (jk.SDE(still, lambda t, x: x**2), 1.0, "`SDE.cov`.*t alone.*give `diffusion`"),
        (jk.Transition(lambda t0, t1, x, key: x, lambda t, x: x), 1.0, "t alone.*draw it in"),
        (jk.SDE(still), jax.jit(lambda t, x: x), "`Samples.cov`.*t alone.*variances in `inputs`"),
        (jk.SDE(lambda x: x), 1.0, r"`drift`.*a function of \(t, x\)"),
    ],
)
def test_a_function_of_other_arguments_is_told_which_it_gets(dynamics, cov, remedy):
    model = from_point(dynamics, observation=jk.Samples(identity, cov))
    with pytest.raises(TypeError, match=remedy):
        jk.simulate(model, TIMES, key=KEY)


def test_a_simulated_map_that_breaks_down_is_offered_no_solver_and_no_filter():
    model = from_point(jk.Transition(lambda t0, t1, x, key: jnp.log(x - 1)))
    with pytest.raises(jk.BreakdownError, match="domain") as raised:
        jk.simulate(model, TIMES, key=KEY)
    assert not any(word in str(raised.value) for word in ("RK4", "substeps", "max_failed"))


@pytest.mark.parametrize("cov", [np.array([1e-24, np.inf]), np.diag([1e-24, np.inf])])
def test_a_value_of_infinite_variance_is_simulated_as_not_observed(cov):
    model = from_point(jk.SDE(still), [1.0, 2.0], jk.Samples(identity, cov))
    np.testing.assert_allclose(jk.simulate(model, TIMES, key=KEY).observations, [[1, np.nan]] * 3)
