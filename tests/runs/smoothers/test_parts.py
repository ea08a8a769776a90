"""The smoothers with the other parts of a filter, against a filter that carries its own past."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxenkf as jk

from ...support.common import KEY, close, exact_members, identity, ring, stay

MEMBERS, RECORD = exact_members(8, np.eye(2)), np.array([np.nan, 1.0, 40.0, 2.0])
TIMES = np.arange(4)


def _model(step=stay, **options):
    observation = jk.Samples(lambda t, x: x[:1] + x[1:], 1.0)
    return jk.Model(jk.Transition(step), observation, jk.Ensemble(MEMBERS), **options)


@pytest.mark.slow
def test_without_model_noise_the_two_forms_agree():
    filter = jk.EnKF(8, jk.ETKF(rotate=True), inflation=jk.RTPP(0.5), outlier_limit=4.0)
    backward, lagged = (
        jk.smooth(_model(), filter, TIMES, RECORD, key=KEY, lag=n) for n in (None, 3)
    )
    close(backward.mean, lagged.mean)
    close(backward.variance, lagged.variance)
    assert np.abs(backward.mean).max() < 1  # the 40 was left out


@pytest.mark.parametrize("lag", [None, 3])
@pytest.mark.slow
def test_a_member_that_is_redrawn_gets_a_past_to_match(lag):
    def step(t0, t1, x, key):
        return jnp.where((t1 == 1) & (x[0] == MEMBERS[:, 0].max()), jnp.nan, x)

    filter = jk.EnKF(8, jk.ETKF(), max_failed=1)
    smoothed = jk.smooth(_model(step), filter, TIMES, RECORD / 40, key=KEY, lag=lag)
    close(smoothed.mean[0], smoothed.mean[-1])  # for the state never moves
    close(smoothed.variance[0], smoothed.variance[-1])


@pytest.mark.slow
def test_a_structured_state_with_inputs_and_bounds():
    def step(t0, t1, x, key, inputs):
        return {"level": x["level"] + inputs}

    observation = jk.Samples(lambda t, x: x["level"], 1.0)
    prior = jk.Ensemble({"level": 1 + exact_members(8, [[0.25]])[:, 0]})
    model = jk.Model(jk.Transition(step), observation, prior, bounds=(-1.0, np.inf))
    inputs, filter = np.array([10.0, 0.0]), jk.EnKF(8, jk.ETKF())
    for y, first in [(12.0, 1.2), (-20.0, -1.0)]:
        smoothed = jk.smooth(model, filter, [0, 1], [np.nan, y], inputs=inputs, key=KEY)
        close(smoothed.mean["level"][0], first)


@pytest.mark.slow
def test_a_taper_that_leaves_no_covariance_is_a_breakdown_everywhere():
    members = 10 * np.linspace(-1.5, 1.5, 4)[:, None] * np.ones(8)
    model = jk.Model(jk.Transition(stay), jk.Samples(identity, 1.0), jk.Ensemble(members))
    filter = jk.EnKF(4, jk.DEnKF(), localization=ring(3.0, 8))
    arguments, options = (model, filter, [0, 1], np.zeros((2, 8))), {"key": KEY, "throw": False}
    assert not jk.assimilate(*arguments, **options).ok
    assert not jk.smooth(*arguments, lag=1, **options).ok
    with pytest.raises(jk.BreakdownError, match="quarter of the period"):
        jk.smooth(*arguments, key=KEY)


def test_a_scheme_of_ones_own_is_refused():
    class Twice(jk.Scheme):
        def step(self, cycle, ensemble, row, memory):
            raise AssertionError

    with pytest.raises(ValueError, match="`scheme` Twice"):
        jk.smooth(_model(), jk.EnKF(8, scheme=Twice()), TIMES, RECORD, key=KEY)


class _ConstantGain(jk.Analysis):
    def update(self, evidence, noise, taper):
        innovations = evidence.innovation[None] - evidence.predicted
        return jk.Update(innovations @ jnp.full((1, 2), 0.25), jnp.zeros(()))


class _Own(jk.DEnKF):
    pass


@pytest.mark.parametrize("lag", [3, None])
@pytest.mark.slow_except("3")
def test_an_analysis_that_is_not_linear_in_the_anomalies_is_doubted(lag):
    constant, linear = (
        jk.smooth(_model(), jk.EnKF(8, analysis), TIMES, RECORD / 40, key=KEY, lag=lag)
        for analysis in (_ConstantGain(), _Own())
    )
    assert ["not linear" in sentence for sentence in constant.warnings] == [True]
    assert linear.warnings == ()
