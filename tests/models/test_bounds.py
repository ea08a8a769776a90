"""States that must stay inside limits."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest

import jaxenkf as jk

from ..support.common import ANALYSES, KEY, close, each_analysis, identity, static_model, still

MEMBERS = np.array([[0.1], [1.0], [2.0]])
FREE = static_model(MEMBERS)
POSITIVE = dataclasses.replace(FREE, bounds=(0, np.inf))


@each_analysis((*ANALYSES, jk.ETKF(rotate=True)))
@pytest.mark.slow_except("ETKF0")
def test_an_analysis_is_clipped_and_counted(analysis):
    free, kept = (
        jk.assimilate(model, jk.EnKF(3, analysis), [0], [-1.0], key=KEY)
        for model in (FREE, POSITIVE)
    )
    assert free.state.ensemble.min() < 0 <= kept.state.ensemble.min()
    assert free.clipped.tolist() == [0]
    if not getattr(analysis, "rotate", False):
        close(kept.state.ensemble, np.maximum(free.state.ensemble, 0))
        assert kept.clipped.tolist() == [np.sum(free.state.ensemble < 0)]


def test_no_function_sees_a_state_outside():
    model = jk.Model(
        jk.SDE(lambda t, x: {"a": -jnp.sqrt(x["a"]) / 100, "b": 0 * x["b"]}, 1.0, substeps=3),
        jk.Samples(lambda t, x: jnp.sqrt(x["a"]), 0.1),
        jk.Gaussian({"a": np.full(2, 0.1), "b": np.zeros(3)}, 1.0),
        bounds=({"a": 0.01, "b": -np.inf}, None),
    )
    truth = jk.simulate(model, np.arange(20), key=KEY)
    filter, save = jk.EnKF(8, inflation=1.2), lambda t, ensemble: ensemble
    run = jk.assimilate(model, filter, truth.times, truth.observations, key=KEY, save=save)
    assert truth.states["a"].min() == run.saved["a"].min() == 0.01
    assert run.saved["b"].min() < -1
    assert run.clipped[0] > 0


def test_a_bound_hides_no_breakdown():
    model = jk.Model(jk.SDE(lambda t, x: x / 0), FREE.observation, FREE.prior, bounds=(0, 5))
    with pytest.raises(jk.BreakdownError, match="the forecast"):
        jk.simulate(model, [0, 1], key=KEY)


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        (({"u": 0, "v": 2}, 1), r"cross at the state\['v'\]"),
        ((np.nan, 1), "cross"),
        (0, "must be a pair"),
        (({"u": 0}, 1), "structure"),
    ],
)
def test_bad_bounds_name_the_leaf(bounds, message):
    prior = jk.Gaussian({"u": np.zeros(2), "v": np.zeros((2, 2))}, 1.0)
    with pytest.raises((TypeError, ValueError), match=message):
        jk.Model(jk.SDE(still), jk.Samples(identity, 1.0), prior, bounds=bounds)
