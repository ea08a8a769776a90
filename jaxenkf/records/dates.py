"""Dates and durations as numbers, in a unit that the user states."""

import dataclasses
import datetime
import re
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Float

from ..base.types import Numbers

TimeUnit = str | datetime.timedelta | np.timedelta64
Date: TypeAlias = Numbers
"""A date or a duration: NumPy's, Python's, pandas', or of one of cftime's calendars."""

_SECONDS = {
    "year": 365.25 * 86400, "week": 604800, "day": 86400, "hour": 3600, "minute": 60, "second": 1,
    "W": 604800, "D": 86400, "h": 3600, "min": 60, "s": 1, "ms": 1e-3, "us": 1e-6, "ns": 1e-9,
}  # fmt: skip
_MONTHS = {"month": 1, "months": 1, "M": 1, "Y": 12}
_ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d([T ].*)?)?")
_SECOND = np.timedelta64(1, "s")


class Unit(NamedTuple):
    """A fixed length, or a count of the calendar's months."""

    seconds: float = 0.0
    months: int = 0


def read_unit(unit: TimeUnit | None) -> Unit:
    if unit is None:
        raise ValueError(
            "`times` are dates or durations, so say what one unit of the model's time is: pass "
            '`time_unit="day"`, `"hour"` or the like, or a timedelta.'
        )
    found = Unit()
    if isinstance(unit, str):
        seconds = _SECONDS.get(unit, _SECONDS.get(unit.removesuffix("s"), 0))
        found = Unit(float(seconds), _MONTHS.get(unit, 0))
    elif isinstance(unit, np.timedelta64) and np.datetime_data(unit.dtype)[0] in ("Y", "M"):
        found = Unit(months=int(unit.astype("timedelta64[M]").astype(int)))
    elif isinstance(unit, datetime.timedelta | np.timedelta64):
        found = Unit(float(_instant(unit) / _SECOND))
    if not (found.seconds > 0 or found.months > 0):
        raise ValueError(
            f"`time_unit` must be a positive timedelta or one of month, {', '.join(_SECONDS)}, "
            f"not {unit!r}."
        )
    return found


def _sample(values: np.ndarray) -> object:
    return next((x for x in values.flat if x is not None and x == x), None)


def are_dates(values: np.ndarray) -> bool:
    if values.dtype.kind not in "OUT":
        return values.dtype.kind in "mM"
    sample = _sample(values)
    if isinstance(sample, str):
        return bool(_ISO_DATE.fullmatch(sample.strip()))
    return hasattr(sample, "year") or isinstance(
        sample, datetime.timedelta | np.datetime64 | np.timedelta64
    )


def are_text(values: np.ndarray) -> bool:
    return values.dtype.kind in "OUT" and isinstance(_sample(values), str)


def _parsed(name: str, text: str) -> Date:
    text = text.strip()
    try:
        if not _ISO_DATE.fullmatch(text):
            raise ValueError
        if re.search(r"[T ].*(Z|[+-]\d\d(:?\d\d)?)$", text):
            return datetime.datetime.fromisoformat(text)
        return np.datetime64(text)
    except ValueError:
        raise ValueError(
            f"`{name}` holds {text!r}, which is no ISO date such as '2024-01-31'. Convert it with "
            "pandas.to_datetime(..., format=...)."
        ) from None


def _instant(value: Date) -> Date:
    """A NumPy date in UTC. Other calendars, such as cftime's, do their own arithmetic."""
    if value is None or value != value:
        return np.datetime64("NaT", "s")
    value = value.to_timestamp() if hasattr(value, "to_timestamp") else value
    if isinstance(value, datetime.date | datetime.timedelta) and hasattr(value, "asm8"):
        return value.asm8  # pyright: ignore[reportAttributeAccessIssue]  # pandas: nanoseconds
    if isinstance(value, datetime.datetime) and value.tzinfo is not None:
        value = value.astimezone(datetime.UTC).replace(tzinfo=None)
    if isinstance(value, datetime.timedelta):
        return np.timedelta64(value)
    return np.datetime64(value) if isinstance(value, datetime.date) else value


def instants(name: str, dates: np.ndarray, *, local: bool = False) -> np.ndarray:
    """NumPy dates or durations where there are such: in UTC, or as the `local` clock reads."""
    if dates.dtype.kind not in "mM":
        values = [_parsed(name, x) if isinstance(x, str) else x for x in dates.tolist()]
        zoned = {getattr(x, "tzinfo", None) is not None for x in values if x is not None and x == x}
        if len(zoned) > 1:
            raise ValueError(
                f"`{name}` mixes dates with and without a time zone. Give all a zone, or none."
            )
        if local and zoned == {True}:
            values = [x if x is None or x != x else x.replace(tzinfo=None) for x in values]
        dates = np.array([_instant(value) for value in values])
    if dates.dtype.kind == "M" and np.datetime_data(dates.dtype)[0] in ("Y", "M"):
        return dates.astype("datetime64[D]")
    return dates


def seconds_since(dates: np.ndarray, origin: Date) -> Float[np.ndarray, " n"]:
    """Whole seconds and their fractions are taken apart, since nanoseconds span only 292 years."""
    if dates.dtype == object:
        return np.array([(date - origin).total_seconds() for date in dates])
    coarse = f"{dates.dtype.kind}8[s]"
    whole, start = dates.astype(coarse), origin.astype(coarse)
    return (whole - start) / _SECOND + ((dates - whole) / _SECOND - (origin - start) / _SECOND)


def _months(dates: np.ndarray) -> Float[np.ndarray, " n"]:
    """Each month counts one from its start to the next, whatever its length."""
    if dates.dtype == object:
        passed = [d - d.replace(day=1, hour=0, minute=0, second=0, microsecond=0) for d in dates]
        days = np.array([gap.total_seconds() / 86400 for gap in passed])
        lengths = np.array([date.daysinmonth for date in dates])
        return (
            np.array([12 * (date.year - 1970) + date.month - 1 for date in dates]) + days / lengths
        )
    if dates.dtype.kind == "m":
        raise ValueError(
            "`time_unit` counts months, which have no fixed length, but `times` are durations. "
            'Give dates, or a unit such as "day".'
        )
    month = dates.astype("datetime64[M]")
    start, end = (x.astype("datetime64[D]") for x in (month, month + np.timedelta64(1, "M")))
    count = (month - np.datetime64("1970-01")) / np.timedelta64(1, "M")
    return count + ((dates - start) / _SECOND) / ((end - start) / _SECOND)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class Calendar:
    """The date of time 0, and the unit of time."""

    origin: Date
    unit: Unit

    @staticmethod
    def starting(dates: np.ndarray, unit: Unit) -> "Calendar":
        return Calendar(instants("times", dates[:1], local=unit.months > 0)[0], unit)

    def elapsed(self, dates: np.ndarray) -> Float[np.ndarray, " n"]:
        dates = instants("times", dates, local=self.unit.months > 0)
        origin = np.array([self.origin])
        if dates.dtype.kind != origin.dtype.kind:
            raise ValueError(
                f"`times` are of another kind than the first date, {self.origin}. Keep to dates "
                "of one calendar, or to durations."
            )
        if self.unit.months:
            return (_months(dates) - _months(origin)) / self.unit.months
        return seconds_since(dates, self.origin) / self.unit.seconds

    def __str__(self) -> str:
        seconds, months = self.unit
        named = next((name for name, length in _SECONDS.items() if length == seconds), None)
        unit = f"{months} months" if months > 1 else "months" if months else None
        return (
            f"{self.origin} in units of {unit or (f'one {named}' if named else f'{seconds:g} s')}"
        )

    def __hash__(self) -> int:
        return hash(self.unit)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Calendar) and repr(self) == repr(other)
