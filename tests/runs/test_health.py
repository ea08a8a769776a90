"""A lost filter says so, from its innovations alone."""

import dataclasses
import functools

import numpy as np
import pytest

import jaxenkf as jk
from jaxenkf.records.layout import Layout
from jaxenkf.runs.health import runaway_warnings

from ..support.common import KEY, close, exact_members, mean_is
from ..support.motion import warns

MODEL, TIMES = jk.systems.lorenz96(), 0.05 * np.arange(600)
ROWS = np.arange(400.0)


@functools.cache
def _run(members, inflation, limit=np.inf):
    record = jk.simulate(MODEL, TIMES, key=KEY).observations
    filter = jk.EnKF(members, jk.DEnKF(), inflation=inflation, outlier_limit=limit)
    return jk.assimilate(MODEL, filter, TIMES, record, key=KEY)


def test_a_healthy_filter_is_consistent_and_has_no_warning():
    run = _run(40, 1.02)
    squares = np.asarray(run.diagnostics.innovation**2 / run.diagnostics.innovation_variance)
    close(run.consistency, squares.mean())
    mean_is(squares.mean(axis=1), 1, allowance=0.02)  # the inflation is a little generous
    assert run.warnings == ()


def test_a_lost_filter_warns():
    run = _run(10, 1.02)
    assert run.consistency > 10
    warns(run, "lost the truth")


def test_a_filter_that_is_lost_late_warns():
    healthy = _run(40, 1.02)
    late = np.where(np.arange(600)[:, None] < 560, 1, 4.5) * healthy.diagnostics.innovation
    run = dataclasses.replace(healthy, diagnostics=healthy.diagnostics._replace(innovation=late))
    assert run.consistency < 3
    warns(run, "lost the truth")


def test_a_filter_that_is_locked_out_warns():
    assert any("locked out" in sentence for sentence in _run(10, 1.02, 3.0).warnings)
    assert _run(40, 1.02, 3.0).warnings == ()


@pytest.mark.parametrize(("value", "count"), [(-9999.0, 1), (5.0, 0)])
def test_one_row_is_enough_to_show_a_gross_error(value, count):
    members, row = exact_members(5, np.eye(3)), [1.0, value, 0.0]
    result = jk.analyse(jk.EnKF(5), members, row, predicted=members, cov=1.0, key=KEY)
    assert ["`outlier_limit`" in sentence for sentence in result.warnings] == [True] * count


def _decay(t0, t1, x, key):
    return x | {"seen": 0.9 * x["seen"]}


def _seen(t, x):
    return x["seen"][None]


def _with_a_constant(inflation, call=jk.assimilate, variance=1.0, **parts):
    def model(noise, variance):
        prior = jk.Gaussian({"idle": 0.0, "seen": 0.0}, {"idle": 1.0, "seen": variance})
        dynamics = jk.Transition(_decay, {"idle": 0.0, "seen": noise})
        return jk.Model(dynamics, jk.Samples(_seen, 1.0), prior)

    times, filter = np.arange(300), jk.EnKF(20, jk.ETKF(), inflation=inflation, **parts)
    record = jk.simulate(model(1.0, 1.0), times, key=KEY).observations
    return call(model(0.25, variance), filter, times, record, key=KEY)


def test_a_spread_that_runs_away_is_named_and_max_spread_holds_it():
    free, held = (_with_a_constant(jk.AdaptiveInflation(max_spread=x)) for x in (np.inf, 2.0))
    assert free.variance["idle"][-1] > 1e6
    warns(free, "The spread of idle has run away")
    assert "max_spread" in free.warnings[0]
    assert held.variance["idle"].max() <= 4
    assert held.warnings == ()


@pytest.mark.slow
@pytest.mark.parametrize("call", [jk.assimilate, jk.smooth])
def test_a_fixed_factor_runs_away_at_a_tapers_fringe(call):
    taper = jk.GaspariCohn(1.0, [1.8, 0.0], [0.0])
    assert "of idle has run away" in _with_a_constant(1.05, call, localization=taper).warnings[-1]


@pytest.mark.parametrize(
    ("variances", "factor", "count"),
    [
        (1.05 ** (2 * ROWS), 1.05, 1),
        (1.5**ROWS, 1.001, 0),  # the dynamics are unstable
        (np.minimum(1e-6 * 1.05 ** (2 * ROWS), 0.1), 1.05, 0),  # the prior was too narrow
        (1e-9 + ROWS, 1.05, 0),  # a random walk
    ],
)
def test_only_growth_that_is_owed_to_inflation_and_goes_on_is_a_runaway(variances, factor, count):
    diagnostics = jk.Diagnostics(np.zeros((400, 1)), np.ones((400, 1)), np.zeros(400))
    found = runaway_warnings(
        Layout.flat(1), variances[:, None], None, np.array([factor]), diagnostics, True
    )
    assert len(list(found)) == count
