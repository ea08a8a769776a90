"""Single labels and dates as JSON."""

import datetime
import zoneinfo

import numpy as np

from ...base.storage import Json


def pack_scalar(value: object) -> Json | None:
    """A one-entry dict whose key is the kind, or `None` if this is no date or NumPy scalar."""
    if isinstance(value, np.datetime64 | np.timedelta64):
        return {"numpy time": [value.dtype.str, int(value.view(np.int64))]}
    if isinstance(value, np.generic) and value.dtype.kind in "biufU":
        return {"numpy scalar": [value.dtype.str, value.item()]}
    if isinstance(value, datetime.datetime):
        zone = getattr(value.tzinfo, "key", None)
        return {"timestamp" if hasattr(value, "asm8") else "datetime": [value.isoformat(), zone]}
    if isinstance(value, datetime.date):
        return {"date": value.isoformat()}
    if isinstance(value, datetime.timedelta):
        return {"timedelta": [value.days, value.seconds, value.microseconds]}
    if isinstance(value, complex):
        return {"complex": [value.real, value.imag]}
    return _pack_other_calendar(value)


def _pack_other_calendar(value: Json) -> Json | None:
    library = type(value).__module__.partition(".")[0]
    if library == "cftime":
        fields = [*value.timetuple()[:6], value.microsecond]
        return {"cftime": [fields, value.calendar, value.has_year_zero]}
    if library == "pandas" and hasattr(value, "ordinal"):
        return {"period": [value.ordinal, value.freqstr]}
    return None


def _datetime(text: str, zone: str | None) -> datetime.datetime:
    value = datetime.datetime.fromisoformat(text)
    return value if zone is None else value.astimezone(zoneinfo.ZoneInfo(zone))


def _timestamp(text: str, zone: str | None) -> object:
    import pandas

    value = pandas.Timestamp(text)
    return value if zone is None else value.tz_convert(zone)


def _period(ordinal: int, frequency: str) -> object:
    import pandas

    return pandas.Period(ordinal=ordinal, freq=frequency)


def _cftime(fields: Json, calendar: str, has_year_zero: bool) -> object:
    import cftime

    # The subclass for this calendar, which is what xarray takes as an index.
    kind = type(cftime.num2date(0, "days since 2000-01-01", calendar))
    return kind(*fields, has_year_zero=has_year_zero)


READERS = {
    "numpy time": lambda entry: np.int64(entry[1]).view(entry[0]),
    "numpy scalar": lambda entry: np.array(entry[1], entry[0])[()],
    "datetime": lambda entry: _datetime(*entry),
    "timestamp": lambda entry: _timestamp(*entry),
    "date": datetime.date.fromisoformat,
    "timedelta": lambda entry: datetime.timedelta(*entry),
    "complex": lambda entry: complex(*entry),
    "period": lambda entry: _period(*entry),
    "cftime": lambda entry: _cftime(*entry),
}
