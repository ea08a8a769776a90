"""Which analysis time each report goes to."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int, Shaped

from ...base.checks import host_floats, plain
from ...base.types import Foreign, Numbers
from .. import dates

_SAME_TIME = 1e-3  # of a gap: the most that counts as rounding


class Windows(NamedTuple):
    """The analysis times, and each report's row and own time. Dates are in UTC."""

    times: Shaped[np.ndarray, " times"]
    rows: Int[np.ndarray, " reports"]
    own: Shaped[np.ndarray, " reports"]


def _alike(own: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Both as numbers, or both as instants of one calendar."""
    is_dated = dates.are_dates(times) or dates.are_text(times)
    if is_dated != dates.are_dates(own):
        kinds = ("dates", "numbers") if is_dated else ("numbers", "dates")
        raise ValueError(
            f"`times` are {kinds[0]}, but the `time` column holds {kinds[1]}. Convert one."
        )
    if not is_dated:
        return own, times if times.dtype.kind in "iuf" else host_floats("times", times)
    dates.check_zones("time", dates.is_zoned("time", own), "times", dates.is_zoned("times", times))
    own, times = dates.instants("time", own), dates.instants("times", times)
    if (both := dates.on_one_calendar(own, times)) is None:
        raise ValueError(
            f"`times` are {dates.calendar_of(times)}, but the `time` column holds "
            f"{dates.calendar_of(own)}. Convert one of them."
        )
    return both


def _since_first(values: np.ndarray, times: np.ndarray) -> Float[np.ndarray, " n"]:
    if times.dtype.kind not in "iuf":
        return dates.seconds_since(values, times[0])
    wide = np.float64 if "f" in (values.dtype.kind, times.dtype.kind) else np.int64
    return (values.astype(wide) - times[0].astype(wide)).astype(np.float64)


def windows_of(
    distinct: Foreign, places: Int[np.ndarray, " reports"], lines: np.ndarray, given: Numbers
) -> Windows:
    """Each report, whose time is `distinct[places]`, goes to the next of `given`, or its own."""
    shown = plain(dates.with_zone(given))
    if shown.ndim != 1 or not len(shown):
        raise ValueError(f"`times` must be a vector of analysis times, not of shape {shown.shape}.")
    own, times = _alike(plain(distinct), shown)
    ends, at = _since_first(times, times), _since_first(own, times)
    if (bad := ~(np.diff(ends, prepend=-np.inf) > 0) | np.isinf(ends)).any():
        raise ValueError(
            f"`times` must be finite and increase strictly, but row {bad.argmax()} is "
            f"{shown[bad.argmax()]}. Sort them, and drop those that repeat."
        )
    # 3 * 0.1 is the time 0.3.
    eps = max((np.finfo(x.dtype).eps for x in (own, times) if x.dtype.kind == "f"), default=0)
    slack = eps and min(4 * eps * np.abs(times).max(), _SAME_TIME * np.diff(ends).min(initial=1e9))
    rows = np.searchsorted(ends, at - slack)
    if (late := rows[places] == len(ends)).any():
        raise ValueError(
            f"The report in line {lines[late.argmax()]} of `table` (counting from 0) is at "
            f"{distinct[places[late.argmax()]]}, after the last of `times`, {shown[-1]}. Extend "
            "`times`, or keep that line for the next run: no report is ever dropped."
        )
    if eps:
        times = times.astype(np.float64)
        own = np.where(ends[rows] - at <= slack, times[rows], own)
    return Windows(times, rows[places], own[places])
