"""Dates in every spelling, zone and calendar."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

import jaxenkf as jk
from jaxenkf.records.times import read_times

from ..support.common import close


def _of_table(texts):
    table = {"time": texts, "value": np.ones(len(texts))}
    return jk.record_from_table(table, time="time", value="value").times


@pytest.mark.parametrize(
    "text",
    [
        "2024-05-01 12:00:00 UTC+02:00",
        "2024-05-01 12:00 GMT+2",
        "2024-05-01T06:30-0330",
        "2024-05-01T12+02",
        "2024-05-01 10:00 UTC",
        "2024-04-30 24:00:00-10",
        "Wed May 01 2024 12:00:00 GMT+0200 (CEST)",
        "Wed May 01 12:00:00 +0200 2024",
        "1 May 2024 1:00 PM UTC+3",
    ],
)
def test_an_offset_is_ahead_of_utc(text):
    assert _of_table([text])[0] == pd.Timestamp("2024-05-01 10:00Z")
    if text.startswith("2024"):
        assert read_times([text], "hour").labels[0] == np.datetime64("2024-05-01T10")


@pytest.mark.parametrize(
    "texts",
    [
        ["2024-10-27 02:30:00+02", "2024-10-27 02:30:00+01"],
        ["2024-12-31 23:00", "2024-12-31 24:00"],
        ["2024-12-31T23:00Z", "2024-12-31T24:00Z"],
    ],
)
def test_spellings_that_lie_an_hour_apart(texts):
    for times in (texts, _of_table(texts)):
        close(read_times(times, "hour").intervals.end, [0, 1])


@pytest.mark.parametrize("text", ["2024-05-01 12:00 CET+1", "1 May 2024 12h UTC+2"])
def test_an_offset_that_pandas_would_turn_round_is_refused(text):
    with pytest.raises(ValueError, match=r"'time'.*either sign"):
        _of_table([text])


def test_the_hour_that_comes_twice_moves_no_other_in_months():
    hours = pd.date_range("2024-10-27", periods=6, freq="h", tz="Europe/Berlin")
    expected = np.array([0, 1, 2, 2.5, 3, 4]) / (31 * 24)
    close(read_times(hours, "month").intervals.end, expected, atol=1e-12)
    later = read_times(hours[3:], after=read_times(hours[:3], "month").last)
    close(later.intervals.end, expected[3:], atol=1e-12)
    as_text = [hour.isoformat() for hour in hours]
    close(read_times(as_text, "month").intervals.end, np.arange(6) / (31 * 24), atol=1e-12)


def _days(calendar):
    return xr.date_range("2001-03-01", periods=3, calendar=calendar, use_cftime=True)


DAYS = pd.date_range("2001-03-01", periods=3)


@pytest.mark.parametrize("unit", ["day", "month"])
def test_a_run_goes_on_in_any_form_of_the_real_calendar(unit):
    forms = DAYS, _days("standard"), _days("proleptic_gregorian")
    for first, later in zip(forms, (*forms[1:], DAYS), strict=True):
        found = read_times(later[1:], after=read_times(first[:1], unit).last).intervals.end
        close(found, np.array([1, 2]) / (31 if unit == "month" else 1))


@pytest.mark.parametrize(
    ("first", "later", "unit", "cause"),
    [
        (_days("noleap"), _days("360_day"), "day", "`times` .* 360_day .* `start` .* noleap"),
        (_days("noleap"), _days("360_day"), "month", "`times` .* 360_day .* `start` .* noleap"),
        (DAYS, _days("noleap"), "day", "`times` .* noleap .* `start` .* standard"),
        (DAYS.tz_localize("Asia/Tokyo"), DAYS, "day", "`start` have a time zone"),
        (DAYS, [0, _days("noleap")[1], _days("360_day")[2]], "day", "several calendars"),
    ],
)
def test_a_run_does_not_go_on_in_another_calendar_or_with_no_zone(first, later, unit, cause):
    with pytest.raises(ValueError, match=cause):
        read_times(later[1:], after=read_times(first[:1], unit).last)


def test_a_polars_table_keeps_its_zone_and_its_gaps():
    days = DAYS.tz_localize("Asia/Tokyo")
    columns = {"time": days.to_pydatetime().tolist(), "value": [1.0, None, 3.0], "i": [7, None, 9]}
    table = pl.DataFrame(columns | {"note": ["dry", None, "wet"]})
    record = jk.record_from_table(table, time="time", value="value")
    assert [str(time) for time in record.times] == [str(day) for day in days[::2]]
    assert record.observations.tolist() == [[1], [3]]
    np.testing.assert_array_equal(record.inputs["i"], np.array([[7], [9]]), strict=True)


def test_a_record_too_large_for_memory_is_refused():
    with pytest.raises(ValueError, match=r"`table`, with 1 times? and a `width`.*GiB.*Split"):
        jk.record_from_table({"t": [0], "y": [1]}, time="t", value="y", width=10**14)
