"""A run that goes on repeats the rows in its window, whatever the new rows are like."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxenkf as jk
from jaxenkf.runs.problem import read_problem

from ...support.common import KEY, close, identity

FILTER = jk.IEnKS(6, lag=2, iterations=2)
PRIOR = jk.Gaussian(np.zeros(1), 1.0)


TIMES, LEVELS = np.array([0, 5, 5.2, 5.4]), np.array([0.3, 6, 6.5, 6.6])


def _moving(speed):
    return jk.Model(
        jk.SDE(lambda t, x: speed + 0 * x, max_step=0.5), jk.Samples(identity, 1.0), PRIOR
    )


def _part(speed, rows, start=None):
    return jk.assimilate(_moving(speed), FILTER, TIMES[rows], LEVELS[rows], key=KEY, start=start)


def test_the_longest_gap_counts_those_in_the_window():
    def check(speed):
        start = _part(speed, slice(2)).state
        problem = read_problem(_moving(speed), FILTER, TIMES[2:], LEVELS[2:], None, start)
        assert problem.setting.context.longest == 8

    jax.eval_shape(check, 1.0)


@pytest.mark.slow
def test_a_long_gap_is_run_in_full_under_grad():
    def last(speed):
        return _part(speed, slice(2, 4), _part(speed, slice(2)).state).mean[-1, 0]

    # The Kalman filter of a constant that is seen through y − speed × t.
    members = jk.forecast(_moving(1.0), jk.classical(6), [0], start=None, key=KEY).state.ensemble
    mean, precision = members.mean(), 1 / members.var(ddof=1)
    value, slope = jax.jit(jax.value_and_grad(last))(1.0)
    close(value, (precision * mean + np.sum(LEVELS - TIMES)) / (precision + 4) + TIMES[-1])
    close(slope, TIMES[-1] - TIMES.sum() / (precision + 4))


def _rained_on(t, x, inputs):
    return 2 * inputs["rain"] - 0.1 * x[jnp.array([0])]


def _seen(t, x, inputs):
    return x * inputs["gain"]


MODEL = jk.Model(jk.SDE(_rained_on), jk.Samples(_seen, 1.0), PRIOR)
RAIN, WIDTHS = [0.5, 7.9, 0, 0, 0.3], [1, 1, 2, 1, 1]
TABLE = pd.DataFrame(
    [(day, 1.0 + place, day + place) for day, width in enumerate(WIDTHS) for place in range(width)],
    columns=["day", "gain", "level"],
)


def _run(model, filter, table, rain, start=None):
    record = jk.record_from_table(table, time="day", value="level")
    inputs = record.inputs | {"rain": np.array(rain)}
    return jk.assimilate(
        model, filter, record.times, record.observations, inputs=inputs, key=KEY, start=start
    )


@pytest.mark.slow
def test_days_of_other_types_widths_and_columns_equal_the_unbroken_run(tmp_path):
    whole, state = _run(MODEL, FILTER, TABLE, RAIN), None
    for day, table in TABLE.groupby("day"):
        table = table.assign(comment=np.nan if day in (0, 3, 4) else "calm")
        run = _run(MODEL, FILTER, table, [RAIN[day]], state)
        close(run.mean[0], whole.mean[day])
        run.state.save(tmp_path / "state.npz")
        state = jk.load(tmp_path / "state.npz")


def test_the_window_and_the_new_rows_take_one_form():
    def drift(t, x, inputs):
        return x + inputs["rain"] + jnp.nansum(inputs["gauges"])

    model = jk.Model(jk.SDE(drift), jk.Samples(identity, 1.0), PRIOR)
    inputs = {"rain": [7.9, 0], "gauges": np.ones((2, 3)), "unread": np.ones((2, 5))}
    state = jk.assimilate(model, FILTER, [0, 1], [0, 0], inputs=inputs, key=KEY).state
    state = jk.FilterState(
        state.ensemble, state.rows, state.moment._replace(inputs=None), state.memory
    )
    inputs = {"rain": [0], "gauges": np.ones((1, 2)), "unread": np.ones((1, 4)), "blank": [np.nan]}
    problem = read_problem(model, FILTER, [2], [0], None, state, inputs)
    past, held = problem.start.memory.legs.intervals.held, problem.timeline.intervals.held
    assert past["rain"].tolist() == [7.9]
    np.testing.assert_array_equal(held["gauges"], [[1, 1, np.nan]])
    assert held["unread"].shape == (1, 4)
    forms = [{name: (x.shape, x.dtype) for name, x in table.items()} for table in (past, held)]
    assert forms[0] == forms[1]


def test_each_width_compiles_once(compilations):
    state, counts = None, []
    for day, width in enumerate([3, 3, 4, 3]):
        table = pd.DataFrame({"day": day, "gain": 1.0 + np.arange(width), "level": 1.0})
        before = len(compilations)
        state = _run(MODEL, jk.classical(3), table, [0.5], state).state
        counts.append(len(compilations) - before)
    assert [count > 0 for count in counts] == [True, False, True, False]


def test_a_lag_too_long_for_memory_is_refused():
    with pytest.raises(ValueError, match=r"`lag` of 1,000,000,000,000 .*GiB.*Shorten"):
        _run(MODEL, jk.IEnKS(6, lag=10**12), TABLE, RAIN)
