"""Dates and durations as numbers, in a unit that the user states."""

import datetime
from typing import Any

import numpy as np
from jaxtyping import Float

TimeUnit = str | datetime.timedelta | np.timedelta64

_SECONDS = {
    "year": 365.25 * 86400, "week": 604800, "day": 86400, "hour": 3600, "minute": 60, "second": 1,
    "W": 604800, "D": 86400, "h": 3600, "min": 60, "s": 1, "ms": 1e-3, "us": 1e-6, "ns": 1e-9,
}  # fmt: skip


def are_dates(values: np.ndarray) -> bool:
    if values.dtype == object and values.size:
        sample = values.flat[0]
        return hasattr(sample, "year") or isinstance(sample, datetime.timedelta)
    return values.dtype.kind in "mM"


def unit_in_seconds(unit: TimeUnit | None) -> float:
    if unit is None:
        raise ValueError(
            "`times` are dates or durations, so say what one unit of the model's time is: pass "
            '`time_unit="day"`, `"hour"` or the like, or a timedelta.'
        )
    if isinstance(unit, str):
        seconds = _SECONDS.get(unit, _SECONDS.get(unit.removesuffix("s"), 0))
    else:
        seconds = _seconds(unit) if isinstance(unit, datetime.timedelta | np.timedelta64) else 0
    if not seconds > 0:
        raise ValueError(
            f"`time_unit` must be a positive timedelta or one of {', '.join(_SECONDS)}, "
            f"not {unit!r}."
        )
    return float(seconds)


def _seconds(duration: Any) -> Any:
    if isinstance(duration, datetime.timedelta):
        return duration.total_seconds()
    return duration / np.timedelta64(1, "s")


def _instant(value: Any) -> Any:
    """A NumPy date in UTC. Other calendars, such as cftime's, do their own arithmetic."""
    if value is None or value != value:
        return np.datetime64("NaT", "s")
    value = value.to_timestamp() if hasattr(value, "to_timestamp") else value
    if getattr(value, "tzinfo", None) is not None:
        value = value.astimezone(datetime.UTC).replace(tzinfo=None)
    if isinstance(value, datetime.timedelta):
        return np.timedelta64(value)
    return np.datetime64(value) if isinstance(value, datetime.date) else value


def elapsed(dates: np.ndarray, origin: Any, seconds: float) -> tuple[Float[np.ndarray, " n"], Any]:
    """Units since `origin`, and that origin, which is the first date if none is given."""
    if dates.dtype == object:
        dates = np.array([_instant(value) for value in dates])
    if dates.dtype.kind == "M" and np.datetime_data(dates.dtype)[0] in "YM":
        dates = dates.astype("datetime64[D]")
    origin = dates[0] if origin is None else origin
    gaps = dates - origin
    lengths = np.array([_seconds(gap) for gap in gaps]) if gaps.dtype == object else _seconds(gaps)
    return lengths / seconds, origin
