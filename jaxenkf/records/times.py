"""The caller's times, checked and turned into steps without losing digits."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..base.checks import as_floats, host_floats
from ..base.parts import Part, Static, is_traced
from . import dates


class Interval(NamedTuple):
    """The time that a row covers, or a stack of these. The first row of a run has length 0.

    The length is taken in float64, so it stays exact where the ends are rounded.
    """

    start: Any
    end: Any
    length: Any


class Moment(Part):
    """A time as a rounded value and its remainder, so that it survives float32."""

    rounded: Any
    remainder: Any
    calendar: Any  # for dates: the date of time 0, and the unit in seconds

    @property
    def value(self) -> Any:
        if is_traced(self):
            return self.rounded + self.remainder
        return np.asarray(self.rounded, np.float64) + np.asarray(self.remainder, np.float64)


@dataclasses.dataclass(frozen=True)
class Timeline:
    intervals: Interval
    last: Moment
    labels: Any  # the times as the caller gave them, if they are dates

    def label(self, row: int) -> str:
        if self.labels is not None:
            return str(np.asarray(self.labels)[row])
        return "unknown" if is_traced(self.intervals) else f"{self.intervals.end[row]:.12g}"


def read_times(
    times: Any, unit: dates.TimeUnit | None = None, after: Moment | None = None
) -> Timeline:
    """Check `times`, which go on from `after` if that is given."""
    values = as_floats(times) if is_traced(times) else np.asanyarray(times)
    if values.ndim != 1 or len(values) == 0:
        raise ValueError(
            f"`times` must be a vector with one time for each row, but has shape {values.shape}."
        )
    labels, calendar = None, None
    if isinstance(values, np.ndarray) and dates.are_dates(values):
        labels, (values, calendar) = values, _read_dates(values, unit, after)
    elif unit is not None:
        raise ValueError("`time_unit` is for dates, and `times` are numbers. Leave it out.")
    elif after is not None and after.calendar is not None:
        raise ValueError("`start` comes from a run on dates, so `times` must be dates too.")
    if not is_traced(values):
        values = host_floats("times", values)
        _check_increasing(values, labels, None if after is None or is_traced(after) else after)
    xp = jnp if is_traced((values, after)) else np
    before = values[0] if after is None else after.value
    starts = xp.concatenate([xp.reshape(before, 1), values[:-1]])
    rounded = values[-1].astype(jax.dtypes.canonicalize_dtype(float))
    last = Moment(rounded, (values[-1] - rounded).astype(rounded.dtype), calendar)
    return Timeline(Interval(starts, values, _lengths(values, after)), last, labels)


def _lengths(values: Any, after: Moment | None) -> Any:
    gaps = values[1:] - values[:-1]
    if not is_traced((values, after)):
        return np.concatenate([[0 if after is None else values[0] - after.value], gaps])
    lead = 0.0
    if after is not None:
        rounded = values[0].astype(jax.dtypes.canonicalize_dtype(float))
        lead = (rounded - after.rounded) + (as_floats(values[0] - rounded) - after.remainder)
    return jnp.concatenate([jnp.reshape(lead, 1), as_floats(gaps)])


def _read_dates(values: np.ndarray, unit: dates.TimeUnit | None, after: Moment | None) -> Any:
    seconds, origin = dates.unit_in_seconds(unit), None
    if after is not None:
        if after.calendar is None or after.calendar[1] != seconds:
            raise ValueError(
                "`start` comes from a run with another kind of `times` or another `time_unit`. "
                "Go on with the same kind and unit."
            )
        origin = after.calendar[0]
    numbers, origin = dates.elapsed(values, origin, seconds)
    return numbers, Static(np.array([origin, seconds], dtype=object))


def _check_increasing(values: np.ndarray, labels: Any, after: Moment | None) -> None:
    shown = values if labels is None else labels
    if (bad := np.flatnonzero(~np.isfinite(values))).size:
        raise ValueError(f"`times` is {shown[bad[0]]} in row {bad[0]}. Drop that row.")
    if (bad := np.flatnonzero(np.diff(values) <= 0) + 1).size:
        raise ValueError(
            f"`times` must increase strictly, but row {bad[0]} ({shown[bad[0]]}) is not after row "
            f"{bad[0] - 1} ({shown[bad[0] - 1]}). Sort the record, and merge repeated times."
        )
    if after is not None and values[0] <= after.value:
        raise ValueError(
            f"`times` must lie after `start`, which holds at {after.value:.12g}, but row 0 is at "
            f"{values[0]:.12g}. Pass only the new rows."
        )


def check_resolved(intervals: Interval) -> None:
    """A `Transition` sees the ends of a step, so rounding them must not change its length."""
    precision = jax.dtypes.canonicalize_dtype(float)
    seen = intervals.end.astype(precision) - intervals.start.astype(precision)
    if (bad := np.flatnonzero(np.abs(seen - intervals.length) > 0.01 * intervals.length)).size:
        raise ValueError(
            f"In {precision}, a `Transition` would see a step of {seen[bad[0]]:g} in row {bad[0]} "
            f"of `times`, not {intervals.length[bad[0]]:g}. Shift the times to start near zero "
            "(times - times[0]), or use float64."
        )
