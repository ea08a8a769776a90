"""A simulator's result is lined up by its labels, and a short one fails its member."""

import functools

import numpy as np
import pandas as pd
import pytest

import jaxenkf as jk

from ...support.common import KEY, close, exact_members, identity, stay

UNIT = exact_members(3, np.eye(2))
AB, BA = pd.Series(0.0, ["a", "b"]), pd.Series(0.0, ["b", "a"])
EXACT = jk.ESMDA(1, analysis=jk.ETKF())
DAYS = pd.Series([2.0, -2.0], pd.Index([2, 5], name="day"))


def named(t, x):
    return pd.Series(x, ["a", "b"])


@pytest.mark.parametrize(
    "g",
    [
        jk.external(identity, like=AB),
        jk.external(named),
        functools.partial(jk.external(named, like=np.zeros(2))),
    ],
    ids=["like", "result", "partial"],
)
@pytest.mark.slow_except("like")
def test_predictions_follow_the_columns_of_the_record(g):
    model = jk.Model(jk.Transition(stay), jk.Samples(g, 1.0), jk.Ensemble(UNIT))
    record = pd.DataFrame({"b": [-2.0], "a": [2.0]})
    close(jk.assimilate(model, jk.EnKF(3, jk.ETKF()), [0], record, key=KEY).mean[0], [1, -1])


@pytest.mark.parametrize(
    "dynamics",
    [
        jk.Transition(jk.external(lambda t0, t1, x, rng: [2, 1], like=BA)),
        jk.SDE(jk.external(lambda t, x: pd.Series({"b": 2, "a": 1}))),
    ],
    ids=["step", "drift"],
)
def test_dynamics_follow_the_labels_of_the_prior(dynamics):
    model = jk.Model(dynamics, jk.Samples(identity, 1.0), jk.Gaussian(AB, 0.0))
    close(jk.simulate(model, [0, 1], key=KEY).states[1], [1, 2])


def _inverted(forward, data=DAYS, members=UNIT, **options):
    prior = jk.Ensemble(members)
    return jk.invert(
        forward, prior, data, 1.0, members=len(members), method=EXACT, key=KEY, **options
    )


def hydrograph(x, days=range(8)):
    return pd.Series([{2: x[0], 5: x[1]}.get(day, 9.0) for day in days], pd.Index(days, name="day"))


@pytest.mark.parametrize(
    "forward",
    [
        jk.external(hydrograph),
        jk.external(functools.partial(hydrograph, days=[0, 0, 5, 2])),
        jk.external(lambda x: x[::-1], like=DAYS[::-1]),
    ],
    ids=["more_days", "repeated_day", "like"],
)
def test_the_days_of_the_data_are_looked_up(forward):
    close(_inverted(forward).mean, [1, -1])


@pytest.mark.parametrize(
    "short", [lambda x: hydrograph(x, range(4)), lambda x: x[:1]], ids=["labels", "shape"]
)
@pytest.mark.slow_except("labels")
def test_a_member_that_stops_early_has_failed(short):
    members = np.vstack([UNIT, [[50.0, 0.0]]])
    forward = jk.external(lambda x: short(x) if x[0] == 50 else hydrograph(x))
    fit = _inverted(forward, members=members, max_failed=1)
    raising = jk.external(lambda x: 1 / 0 if x[0] == 50 else hydrograph(x))
    close(fit.ensemble, _inverted(raising, members=members, max_failed=1).ensemble)
    assert fit.replaced.tolist() == [1, 0]
    assert any("raised in 1 call" in warning for warning in fit.warnings)
    with pytest.raises(ValueError, match="`max_failed` redraws"):
        _inverted(forward, members=members)
    with pytest.raises(ValueError, match=r"lacks the labels 5|returned shape \(1,\)"):
        _inverted(jk.external(short), members=members, max_failed=1)
