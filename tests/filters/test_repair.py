"""Members that fail are redrawn from the others, and counted."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxenkf as jk

from ..support.common import KEY, close, each_analysis, identity, mean_is, stay

SOUND = np.random.default_rng(0).normal(size=(19, 2)) @ [[1, 0.5], [0, 1]]
MEMBERS = np.vstack([SOUND[:4], [100, 0], SOUND[4:]])


def _failing(x, factor=1.0):
    return factor * x * jnp.sqrt(jnp.sign(50 - x[0]))


STEP = jk.Transition(lambda t0, t1, x, key: _failing(x))
SEEN = jk.Samples(identity, 1.0)


def _run(filter, dynamics=STEP, observation=SEEN, members=MEMBERS, last=np.nan, **options):
    model = jk.Model(dynamics, observation, jk.Ensemble(members))
    return jk.assimilate(model, filter, [0, 1], [[np.nan] * 2, [last] * 2], key=KEY, **options)


def test_a_failed_member_is_drawn_from_the_others_mean_and_covariance():
    run = _run(jk.EnKF(20, max_failed=1), replicates=2048)
    assert np.all(run.replaced == [0, 1])
    close(np.delete(run.state.ensemble[0], 4, axis=0), SOUND)
    drawn = run.state.ensemble[:, 4] - SOUND.mean(axis=0)
    mean_is(drawn, 0)
    mean_is(drawn[:, :, None] * drawn[:, None], np.cov(SOUND.T))


@each_analysis()
@pytest.mark.slow_except("ETKF")
def test_a_failed_prediction_is_replaced_as_a_failed_forecast_is(analysis):
    filter = jk.EnKF(20, analysis, max_failed=2)
    blind = jk.Samples(lambda t, x: _failing(x), 1.0)
    runs = _run(filter, last=0.5), _run(filter, jk.Transition(stay), blind, last=0.5)
    assert [run.replaced.tolist() for run in runs] == [[0, 1], [0, 1]]
    close(runs[0].state.ensemble, runs[1].state.ensemble)


def test_more_failures_than_allowed_are_a_breakdown():
    with pytest.raises(jk.BreakdownError, match="max_failed"):
        _run(jk.EnKF(20, max_failed=1), members=np.vstack([MEMBERS[1:], [200, 0]]))
    with pytest.raises(ValueError, match="`max_failed` is 19"):
        jk.EnKF(20, max_failed=19)


@pytest.mark.slow
def test_a_failed_member_stays_out_of_the_gradient():
    @jax.jit
    def likelihood(factor):
        step = jk.Transition(lambda t0, t1, x, key: _failing(x, factor))
        return _run(jk.EnKF(20, jk.DEnKF(), max_failed=1), step, last=0.5).log_likelihood

    difference = (likelihood(1 + 1e-5) - likelihood(1 - 1e-5)) / 2e-5
    close(jax.grad(likelihood)(1.0), difference, rtol=1e-7)


@pytest.mark.slow
def test_the_limits_gain_leaves_out_a_member_that_was_redrawn():
    blind = jk.Increments(lambda t, x: _failing(x), 1.0)
    model = jk.Model(jk.SDE(lambda t, x: 0 * x), blind, jk.Ensemble(MEMBERS))
    filter = jk.EnKF(20, jk.DEnKF(), max_failed=1).limit()
    still, moved = (
        jk.assimilate(model, filter, [0, 1e-9], [[0, 0], [rise, 0]], key=KEY).state.ensemble
        for rise in (0.0, 1.0)
    )
    close((moved - still)[0], np.cov(still.T)[0], rtol=1e-6)
