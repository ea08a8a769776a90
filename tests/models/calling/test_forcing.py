"""How `inputs` are lined up with the times, the state and the record. Nothing here compiles."""

import itertools

import jax
import netCDF4
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

import jaxenkf as jk
from jaxenkf.models.model import read_timeline
from jaxenkf.records.times import read_times
from jaxenkf.runs.problem import read_problem

from ...support.common import KEY, close, identity, still

DAYS = pd.date_range("2020-02-05", periods=4)
RAIN = pd.DataFrame({"rain": [0.0, 5, 0, 0], "bar": [1.0, 1, 1, 1]}, DAYS)
GRID = xr.DataArray(np.arange(4.0).reshape(2, 2), {"lat": [10, 20], "lon": [0.0, 1.5]})


def _rained_on(t, x, inputs):
    return x + inputs["rain"]


def _model(drift=_rained_on, mean=(0.0, 0.0)):
    return jk.Model(jk.SDE(drift), jk.Samples(identity, 1.0), jk.Gaussian(mean, 1.0))


MODEL = _model(mean=np.zeros(2))


def _problem(times, inputs, model=MODEL, record=None, start=None):
    record = np.zeros((len(times), model.dimension)) if record is None else record
    return read_problem(model, jk.classical(3), times, record, "day", start, inputs)


def _rain(times, inputs):
    return read_times(times, "day", inputs=inputs).intervals.inputs["rain"]


@pytest.mark.parametrize("names", [{}, {"lat": "latitude", "lon": "x"}])
def test_a_grid_takes_the_states_order_however_it_is_stored(names):
    field = xr.concat([GRID, 2 * GRID], pd.Index(DAYS[:2], name="time"))
    model = _model(still, 0 * GRID)
    for dims, lat, lon in itertools.product(itertools.permutations(field.dims), (1, -1), (1, -1)):
        stored = field[:, ::lat, ::lon].transpose(*dims).rename(names).to_dataset(name="heat")
        close(read_timeline(model, DAYS[:2], "day", stored).intervals.inputs["heat"], field)


def test_an_axis_that_the_state_lacks_keeps_its_place_and_order():
    field = GRID.expand_dims(time=DAYS[:1]).expand_dims(level=[500, 10, 3], axis=2).cumsum("level")
    stored = field.transpose("time", "lon", "level", "lat")
    close(read_timeline(_model(still, GRID), DAYS[:1], "day", stored).intervals.inputs, field)


def test_error_bars_follow_the_records_sites():
    bars = xr.DataArray([[3.0, 2, 1]], {"time": DAYS[:1], "site": ["c", "b", "a"]})
    record = pd.DataFrame({"a": 0.0, "b": 0.0}, DAYS[:1])
    for given in (bars, bars[:, 1:]):
        close(_problem(DAYS[:1], given, record=record).timeline.intervals.inputs, [[1, 2]])
    with pytest.raises(ValueError, match="`inputs` lacks the labels 'a' of the record's columns"):
        _problem(DAYS[:1], bars[:, :2], record=record)
    with pytest.raises(ValueError, match=r"`inputs` has the labels of both the state and the rec"):
        _problem(DAYS[:1], bars[:, 1:], _model(mean=pd.Series({"b": 0.0, "a": 0.0})), record)
    with pytest.raises(ValueError, match=r"`inputs\['y'\]` has its 'site' in another order"):
        _problem(DAYS[:1], {"x": bars, "y": bars[:, ::-1]})


def test_another_grid_under_the_states_name_is_refused():
    field = GRID.assign_coords(lon=[-1.5, 0]).expand_dims(time=DAYS[:1])
    with pytest.raises(ValueError, match=r"`inputs` lacks the labels 1\.5 of the state"):
        read_timeline(_model(still, GRID), DAYS[:1], "day", field)


def test_a_curvilinear_grid_that_is_turned_is_refused():
    grid = xr.DataArray(np.zeros((2, 2)), {"lat": (("y", "x"), GRID.values)}, ("y", "x"))
    with pytest.raises(ValueError, match="`inputs` has another coordinate 'lat'"):
        read_timeline(_model(still, grid), DAYS[:1], "day", grid[::-1].expand_dims(time=DAYS[:1]))


def _cftime(calendar):
    days = xr.date_range("2020-02-05", periods=4, calendar=calendar, use_cftime=True)
    return RAIN.set_axis(days).rename_axis("time").to_xarray()


FORMS = {
    "slashes": RAIN.set_axis(DAYS.strftime("%Y/%m/%d"))[::-1],
    "months": RAIN.set_axis(DAYS.strftime("%d %b %Y"))[::-1],
    "cftime": _cftime("standard"),
    "bytes": RAIN.set_axis(DAYS.strftime("%Y-%m-%d_%H:%M"))
    .rename_axis("t")[::-1]
    .to_xarray()
    .pipe(lambda table: table.assign_coords(t=table.t.astype("S"))),
    "dates beside": xr.Dataset({"rain": ("step", [5.0, 0])}, {"valid": ("step", DAYS[1::-1])}),
    "with a constant": RAIN.to_xarray().assign(crs=4326, land=("lat", [0, 1, 1])),
    "UTC": RAIN.tz_localize("UTC"),
    "polars": pl.DataFrame(RAIN[:2].to_dict("list")),
    "a column of dates": RAIN[::-1].reset_index(),
    "polars with dates": pl.DataFrame({"day": DAYS.date[::-1].tolist(), "rain": [0, 0, 5, 0]}),
}


@pytest.mark.parametrize("form", FORMS)
def test_rows_are_looked_up(form):
    close(_rain(DAYS[:2], FORMS[form]), [0, 5])


def test_times_as_text_are_looked_up():
    inputs = pd.DataFrame({"rain": [5.0, 0]}, ["1.5", "0"])
    close(read_times([0, 1.5], inputs=inputs).intervals.inputs["rain"], [0, 5])


DENVER = DAYS.tz_localize("America/Denver")
POLARS_DENVER = pl.Series(DENVER.to_pydatetime().tolist())
HOURLY = RAIN.resample("h").ffill()


@pytest.mark.filterwarnings("ignore:DatetimeIndex.values returning")  # xarray's, of pandas
def test_zones_on_both_sides_are_lined_up():
    table = RAIN.set_axis(DENVER.tz_convert("Asia/Tokyo"))[::-1]
    for times in (DENVER, POLARS_DENVER, xr.DataArray(DENVER, dims="time")):
        for inputs in (table, table.to_xarray(), table.reset_index()):
            close(_rain(times, inputs), RAIN.rain)


@pytest.mark.parametrize(
    ("times", "inputs", "cause"),
    [
        (DENVER[:2], HOURLY, "`times` have a time zone, and those of `inputs"),
        (POLARS_DENVER[:2], HOURLY, "`times` have a time zone"),
        (DAYS[1:3], HOURLY.tz_localize("Asia/Tokyo"), "those of `times` have none"),
        (DAYS, RAIN.set_axis(DAYS.strftime("%d/%m/%Y")), "`inputs.*'05/02/2020'"),
        (DAYS, RAIN.set_axis(DAYS.strftime("%Y%m%d").astype(int)), "`inputs.*'20200205'"),
        (DAYS, _cftime("noleap"), "`inputs.* noleap calendar, but `times` .* standard"),
    ],
)
def test_dates_that_cannot_be_compared_are_refused(times, inputs, cause):
    with pytest.raises(ValueError, match=cause):
        _rain(times, inputs)


def test_forcing_that_is_passed_over_is_doubted():
    (warning,) = _problem(DAYS[::3], RAIN).cautions
    assert "`inputs['rain']`" in warning
    assert "2020-02-06" in warning
    first = read_times(DAYS[:1], "day", inputs=RAIN).last
    start = jk.FilterState(np.zeros((3, 2)), np.int32(1), first)
    assert "passed over" in _problem(DAYS[2:3], RAIN, start=start).cautions[0]
    assert _problem(DAYS[1:2], RAIN, start=start).cautions == ()
    assert _problem(DAYS[2:], RAIN).cautions == ()


def test_only_what_the_dynamics_read_is_doubted():
    steady = RAIN.rename(columns={"rain": "bar", "bar": "rain"})
    assert _problem(DAYS[::3], steady).cautions == ()
    assert _problem(DAYS[::3], RAIN, _model(still, np.zeros(2))).cautions == ()
    assert _problem(DAYS[::3], RAIN, _model(jax.jit(_rained_on), np.zeros(2))).cautions


@pytest.mark.usefixtures("float32")
def test_long_report_numbers_matter_only_to_a_function_that_reads_them():
    numbers = 10**10 + np.arange(4)
    assert sorted(_problem(DAYS, RAIN.assign(id=numbers)).timeline.last.inputs) == ["bar", "rain"]
    with pytest.raises(ValueError, match=r"no entry 'rain'.*too large.*`jax_enable_x64`"):
        jk.simulate(MODEL, DAYS, inputs=RAIN.assign(rain=numbers), time_unit="day", key=KEY)
    with pytest.raises(ValueError, match="`inputs` holds integers too large"):
        _problem(DAYS, numbers)


def test_masked_inputs_are_nan():
    import dask.array

    masked = np.ma.masked_equal([2.0, -9], -9)
    with netCDF4.Dataset("rain", "w", diskless=True) as file:
        file.createDimension("time", 2)
        variable = file.createVariable("rain", "f8", "time", fill_value=-9)
        variable[:] = masked
        for given in (masked, list(masked), variable, dask.array.from_array(masked)):
            np.testing.assert_array_equal(_rain(DAYS[:2], {"rain": given}), [2, np.nan])
