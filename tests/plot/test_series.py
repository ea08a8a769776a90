"""Runs draw on the caller's axes, with labels, and show as tables."""

import numpy as np
import pandas as pd
import pytest

import jaxenkf as jk

from ..support.common import KEY, close
from ..support.figures import drawn


@pytest.mark.slow
def test_a_small_state_on_dates():
    model, dates = jk.systems.linear(continuous=False), pd.date_range("2024-01-01", periods=9)
    options = {"key": KEY, "time_unit": "week"}
    truth = jk.simulate(model, dates, **options)
    arguments = model, jk.classical(5), dates, truth.observations
    run = jk.assimilate(*arguments, **options)
    ax = drawn(run.plot, component=1, truth=truth.states, observations=truth.observations)
    for line, values in zip(ax.lines, (run.mean, truth.states, truth.observations), strict=True):
        close(line.get_ydata(), values[:, 1])
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    close(band.max(), np.max(run.mean + 1.96 * run.variance**0.5, axis=0)[1])
    for plot in (truth.plot, run.plot_innovations, jk.smooth(*arguments, **options).plot):
        drawn(plot)
    with pytest.raises(ValueError, match="`component` must be from 0 to 1"):
        run.plot(component=2)
    fit = jk.tune(*arguments, where=lambda model, filter: filter.inflation, steps=3, **options)
    close(drawn(fit.plot).lines[0].get_ydata(), fit.losses)
    drawn(fit.plot, leaf="filter.inflation")


def test_a_large_state_is_a_space_time_picture():
    model, times = jk.systems.lorenz96(12), 0.05 * np.arange(9)
    truth = jk.simulate(model, times, key=KEY)
    run = jk.assimilate(model, jk.classical(5), times, truth.observations, key=KEY)
    picture = drawn(run.plot, truth=truth.states).collections[0].get_array()
    close(picture, (run.mean - truth.states).T)
    for plot in (truth.plot, run.plot, run.plot_innovations):
        assert drawn(plot).collections[0].get_array().shape == (12, 9)
