"""A user's own scan over `step` is `assimilate`."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxenkf as jk

from ..support.common import KEY, close, identity, ring, same_trees

TIMES = 0.1 + np.array([0, 0.05, 0.1, 0.2, 0.22, 0.3])
RING = jk.systems.lorenz96(8, stride=2, cov=0.1)
FORCED = jk.Model(
    jk.SDE(lambda t, x, inputs: {"u": inputs["rain"] - x["u"], "b": 0 * x["b"]}, max_step=0.04),
    jk.Samples(lambda t, x, inputs: jnp.tile(x["u"].ravel() + x["b"], 1) * inputs["gain"], 0.5),
    jk.Gaussian({"u": np.ones((2, 2)), "b": 0.0}, 1.0),
    bounds=(-0.5, 9.0),
)
INPUTS = {"rain": np.arange(6.0), "gain": np.arange(6) % 2 + 1}
CASES = {
    "perturbed": (RING, jk.EnKF(5, inflation=1.05), None),
    "letkf": (RING, jk.EnKF(5, jk.ETKF(rotate=True), localization=ring(1.5, 8, 2)), None),
    "adaptive": (RING, jk.EnKF(5, jk.EAKF(), inflation=jk.AdaptiveInflation(), max_failed=1), None),
    "limit": (jk.systems.bounded(), jk.modified(6).limit(), None),
    "inputs": (FORCED, jk.EnKF(5, jk.DEnKF(), outlier_limit=3.0), INPUTS),
    "window": (FORCED, jk.IEnKS(5, lag=2), INPUTS),
}


def _record(model):
    values = np.sin(np.arange(24.0)).reshape(6, 4)
    values[3, 0] = np.nan
    if model.is_continuous:
        values = 0.1 * values[:, :2]
        values[0] = np.nan
    return values


def _scan(model, filter, record, inputs=None, key=KEY):
    def body(state, row):
        return jk.step(model, filter, state, *row[:2], key=key, inputs=row[2])

    first = jax.tree.map(lambda column: column[0], inputs)
    state = jk.init(model, filter, TIMES[0], key=key, inputs=first)
    return jax.lax.scan(body, state, (TIMES, record, inputs))


@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow_except("perturbed", "window")
def test_a_scan_over_step_gives_assimilates_numbers(case):
    model, filter, inputs = CASES[case]
    run = jk.assimilate(model, filter, TIMES, _record(model), key=KEY, inputs=inputs)
    state, info = _scan(model, filter, _record(model), inputs)
    same_trees(
        (info.mean, info.variance, state.ensemble), (run.mean, run.variance, run.state.ensemble)
    )
    np.testing.assert_allclose(info.innovation, run.diagnostics.innovation, 1e-9, 1e-11)
    close(info.log_likelihood, run.diagnostics.log_likelihood)
    assert info.ok.all()
    assert (state.rows, state.time) == (6, TIMES[-1])


@pytest.mark.slow
def test_a_prior_time_that_float32_rounds_is_still_the_first_rows(float32):
    model, filter, _ = CASES["perturbed"]
    run = jk.assimilate(model, filter, TIMES, _record(model), key=KEY)
    close(_scan(model, filter, _record(model))[1].mean, run.mean, 1e-4, 1e-4)


def test_inits_state_is_a_start_at_its_own_time_or_before_the_first():
    model, filter, _ = CASES["perturbed"]
    record, state = _record(model), jk.init(model, filter, TIMES[0], key=KEY)
    record[0] = np.nan
    whole = jk.assimilate(model, filter, TIMES, record, key=KEY)
    for first in (0, 1):
        run = jk.assimilate(model, filter, TIMES[first:], record[first:], key=KEY, start=state)
        close(run.mean, whole.mean[first:])
    other = jk.assimilate(model, filter, TIMES, record, key=jax.random.key(1), start=state)
    close(other.mean[0], whole.mean[0])  # the prior is not drawn again
    with pytest.raises(ValueError, match="must lie after `start`"):
        jk.assimilate(model, filter, TIMES - 1, record, key=KEY, start=state)


@pytest.mark.slow
def test_it_is_mapped_and_differentiated():
    def likelihood(inflation, key, scan=True):
        filter, record = jk.EnKF(5, jk.ETKF(), inflation=inflation), _record(RING)
        if scan:
            return _scan(RING, filter, record, key=key)[1].log_likelihood.sum()
        return jk.assimilate(RING, filter, TIMES, record, key=key).log_likelihood

    keys, h = jax.random.split(KEY), 1e-5
    slopes = jax.jit(jax.vmap(jax.grad(likelihood), (None, 0)))(1.1, keys)
    differences = [(likelihood(1.1 + h, k, False) - likelihood(1.1 - h, k, False)) for k in keys]
    close(slopes, np.array(differences) / (2 * h), 1e-6)


PUSHED = jk.Model(
    jk.Transition(lambda t0, t1, x, key, inputs: x + inputs),
    jk.Samples(identity, 1.0),
    jk.Ensemble([[3.0], [5.0]]),
)
EXACT = jk.EnKF(2, jk.ETKF())


def test_a_control_acts_on_the_very_next_forecast():
    def body(state, t):
        state, info = jk.step(PUSHED, EXACT, state, t, jnp.full(1, jnp.nan), key=KEY)
        return state.with_inputs(-info.mean / 2), info.mean[0]

    state = jk.init(PUSHED, EXACT, 0, key=KEY, inputs=np.zeros(1))
    close(jax.lax.scan(body, state, jnp.arange(4))[1], [4, 2, 1, 0.5])
    assert "callback" not in str(jax.make_jaxpr(body)(state, 0))


def test_a_breakdown_raises_nothing_and_stays():
    def body(state, t):
        return jk.step(PUSHED, EXACT, state, t, jnp.ones(1), key=KEY)

    state = jk.init(PUSHED, EXACT, 0.0, key=KEY, inputs=0.0)
    info = jax.lax.scan(body, state, jnp.array([0.0, 1, 1, 2]))[1]
    assert info.ok.tolist() == [True, True, False, False]
    assert np.isnan(info.mean[2:]).all()


def test_labelled_values_are_lined_up_from_step_to_step():
    prior = jk.Ensemble(pd.DataFrame({"a": [-1.0, 0, 1], "b": [1.0, -2, 1]}))
    model = jk.Model(jk.Transition(lambda t0, t1, x, key: x), jk.Samples(identity, 1.0), prior)
    filter, record = jk.EnKF(3, jk.ETKF()), pd.DataFrame({"a": [2.0, 1], "b": [-2.0, 5]})
    state, _ = jk.step(
        model, filter, jk.init(model, filter, 0, key=KEY), 0, record.iloc[0], key=KEY
    )
    whole = jk.assimilate(model, filter, [0, 1], record, key=KEY).mean[1]
    for row in (record.iloc[1, ::-1], record.iloc[1, ::-1].rename_axis("site").to_xarray()):
        close(jk.step(model, filter, state, 1, row, key=KEY)[1].mean, whole)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"t": [0.0, 1.0]}, "`t` must be one time"),
        ({"t": np.datetime64("2024-05-01")}, "`t` must be a number"),
        ({"values": np.ones((2, 1))}, "`values` must be one row"),
        ({"values": np.ones(3)}, "`values`"),
        ({"state": np.ones((2, 1))}, "`state`"),
    ],
)
def test_mistakes_are_named(change, named):
    given = {"state": jk.init(PUSHED, EXACT, 0.0, key=KEY, inputs=0.0), "t": 1.0, "values": [1.0]}
    with pytest.raises((ValueError, TypeError), match=named):
        jk.step(PUSHED, EXACT, **given | change, key=KEY)
