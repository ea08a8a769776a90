"""Runs draw on the caller's axes, with labels, and show as tables."""

import dataclasses

import numpy as np
import pandas as pd
import pytest

import jaxenkf as jk

from ..support import fields
from ..support.common import KEY, close
from ..support.figures import drawn, warnings_on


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


def test_a_field_is_an_image_on_its_own_coordinates():
    run = fields.whole_run()
    truth = {name: np.ones_like(values) for name, values in run.mean.items()}
    expected = {
        "mean": run.mean["sst"],
        "spread": run.variance["sst"] ** 0.5,
        "error": run.mean["sst"] - 1,
        "truth": truth["sst"],
    }
    for show, values in expected.items():
        ax = drawn(run.plot, show=show, truth=truth, row=1)
        np.testing.assert_allclose(ax.collections[0].get_array().filled(np.nan), values[1])
    assert (ax.get_ylabel(), ax.get_xlim()) == ("lat (degrees)", (-2.5, 12.5))
    assert "2024-02-01" in ax.get_title()
    assert "1 of 7 values rejected" in ax.get_title()
    with pytest.raises(ValueError, match=r"`leaf` is 'salt'.*'sst'"):
        run.plot(leaf="salt")


def test_one_cell_or_leaf_is_a_band_and_rejections_are_marked():
    run = fields.whole_run()
    close(drawn(run.plot, component=(1, 2)).lines[0].get_ydata(), run.mean["sst"][:, 1, 2])
    ax = drawn(run.plot, component="bias", observations=fields.RECORD[["buoy"]])
    assert ax.lines[-1].get_label() == "a value was rejected"
    assert list(ax.lines[-1].get_xdata()) == [fields.DATES[2].asm8]
    marks = drawn(run.plot_innovations, component="buoy").lines[-1]
    assert marks.get_label() == "rejected"
    assert marks.get_ydata()[0] > 6


def test_a_figure_shows_the_runs_warnings():
    run = dataclasses.replace(fields.whole_run(), cautions=("The moon is doubtful. Look again.",))
    for plot in (run.plot, run.plot_innovations):
        assert "Warning: The moon is doubtful." in warnings_on(drawn(plot))
