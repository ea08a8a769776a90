"""From a table with one line for each measurement to a record with one row for each time."""

import dataclasses
from collections.abc import Hashable
from typing import TYPE_CHECKING

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from ...base.checks import check_count, is_polars, plain
from ...base.memory import check_memory
from ...base.results import Report, Result, counted
from ...base.types import AnyArray, Foreign, Numbers
from ..containers import columns_of, is_dataset, is_frame
from ..dates import with_zone
from ..labels import listed
from ..leaves import library
from .columns import as_numbers, as_times
from .held import padding
from .windows import windows_of

if TYPE_CHECKING:
    from pandas import DataFrame, Series


@dataclasses.dataclass(frozen=True)
class TableLines:
    """The user's table, and each cell's line in it, or -1. No computation reads them.

    So all compare equal, and another table compiles nothing.
    """

    table: "DataFrame | None" = dataclasses.field(default=None, compare=False)
    lines: Int[np.ndarray, "times width"] = dataclasses.field(
        default_factory=lambda: np.zeros((0, 0), int), compare=False
    )


class Reports(Result):
    """The result of `record_from_table`. Pass it in place of `times` and `observations`.

    Attributes:
        times: The analysis times: those given, or else the table's distinct ones.
        observations: `(len(times), width)`, padded with NaN.
        inputs: The other numeric columns by name, each of that shape. Integers are padded with 0.
        left_out: The names of the columns that hold no numbers.
    """

    times: Foreign
    observations: Float[np.ndarray, "times width"]
    inputs: dict[Hashable, np.ndarray]
    left_out: tuple[Hashable, ...] = eqx.field(static=True, default=())
    _filled: Bool[np.ndarray, "times width"] | None = eqx.field(default=None, repr=False)
    _own_times: Shaped[np.ndarray, "times width"] | None = eqx.field(default=None, repr=False)
    _source: TableLines = eqx.field(static=True, default=TableLines(), repr=False)

    @property
    def _is_report(self) -> AnyArray:
        values = self.observations
        return ~library(values).isnan(values) if self._filled is None else self._filled

    def report(self) -> Report:
        counts = np.isfinite(self.observations).sum(axis=-1).reshape(-1, len(self.times))[0]
        text = (
            f"{counted(int(counts.sum()), 'report')} at {counted(len(counts), 'time')}, with "
            f"{counts.min()} to {counts.max()} at each, in a record of width "
            f"{self.observations.shape[1]}. Inputs: {', '.join(map(str, self.inputs)) or 'none'}."
        )
        if self.left_out:
            text += f" Left out, since they are no numbers: {', '.join(map(str, self.left_out))}."
        return [text]


def _trimmed(name: Hashable) -> Hashable:
    return name.strip(" \t\ufeff\xa0") if isinstance(name, str) else name


def as_frame(table: Foreign, time: Hashable) -> "DataFrame":
    """A frame whose index numbers the lines, with a named index among its columns."""
    try:
        import pandas
    except ImportError:
        raise ImportError("`record_from_table` needs pandas: run `pip install pandas`.") from None
    if is_dataset(table):
        table = table.to_dataframe()
    elif isinstance(table, pandas.Series):
        table = table.to_frame()
    elif is_polars(table) and (columns := columns_of(table)):  # its `to_pandas` needs pyarrow
        table = pandas.DataFrame({name: plain(with_zone(x)) for name, x in columns.items()})
    elif hasattr(type(table), "to_pandas"):
        table = table.to_pandas()
    elif isinstance(table, dict | list) or getattr(getattr(table, "dtype", 0), "names", None):
        table = pandas.DataFrame(table)
    if not is_frame(table):
        raise TypeError(
            f"`table` must be a pandas DataFrame, not {type(table).__name__}. Read a file with "
            "pandas.read_csv first."
        )
    frame = table.reset_index(drop=True)
    for level, name in enumerate(table.index.names):
        if name is None and level == 0 and time in (None, "index"):
            name = "index"
        if name is not None and name not in frame.columns:
            frame[name] = table.index.get_level_values(level)
    frame = frame.rename(columns=_trimmed)
    if not frame.columns.is_unique:
        twice = listed(frame.columns[frame.columns.duplicated()])
        raise ValueError(f"`table` has several columns named {twice}. Rename them.")
    return frame


def _column(frame: "DataFrame", argument: str, name: Hashable) -> "Series":
    if not isinstance(name, Hashable):
        raise TypeError(f"`{argument}` must be the name of one column, not {type(name).__name__}.")
    if _trimmed(name) in frame.columns:
        return frame[_trimmed(name)]  # pyright: ignore[reportReturnType]
    remedy = "Name one of these" + ', or "index" for an index with no name' * (argument == "time")
    if frame.shape[1] < 2 or any(str(x).startswith("Unnamed: ") for x in frame.columns):
        remedy += "; if the file was read wrongly, give pandas.read_csv its `sep` or `skiprows`"
    raise ValueError(
        f"`{argument}` is {name!r}, but the columns of `table` are "
        f"{', '.join(map(repr, frame.columns))}. {remedy}."
    )


def _input(column: "Series", has_value: np.ndarray) -> np.ndarray | None:
    values = as_numbers(column.loc[has_value], required=False)
    # pandas holds integers as floats once a line is blank, and those lines are gone now.
    was_widened = column.dtype == np.float64 and column.loc[~has_value].isna().any()
    if values is not None and was_widened and (np.abs(values) < 2**53).all():
        return values.astype(np.int64) if (values == np.round(values)).all() else values
    return values


def _order(
    rows: np.ndarray, values: np.ndarray, inputs: dict[Hashable, np.ndarray], words: "DataFrame"
) -> Int[np.ndarray, " lines"]:
    """By time, then the inputs in the order of their names, the words, and last the value."""
    keys = [inputs[name] for name in sorted(inputs, key=str)]
    for name in sorted(words.columns, key=str):
        keys.append(words[name].astype(str).factorize(sort=True)[0])
    return np.lexsort([values, *reversed(keys), rows])


def record_from_table(
    table: Numbers,
    *,
    time: Hashable,
    value: Hashable,
    width: int | None = None,
    times: Numbers | None = None,
) -> Reports:
    """Turn a table with one line for each measurement, in any order, into a record.

    Lines with no value are dropped. Each time's reports are put in one fixed order, whatever the
    table's, so a column of the record is no station: `g` reads where each was taken from `inputs`.

    Args:
        table: A pandas or polars DataFrame, or what makes one, such as a dict of columns.
        time: The column, or the index, with the times: numbers, dates, or dates as text.
        value: The column with the measurements.
        width: The number of columns of the record, by default the fullest time's reports. Random
            draws depend on it, and a new width compiles again, so a daily job fixes it.
        times: The analysis times, each a row even with no report. A report goes to the first of
            them at or after it, and a call that gets the `Reports` predicts it at its own time.

    Returns:
        `Reports`: the `.times`, the `.observations` padded with NaN, and the table's other columns
        as `.inputs`.

    Example:
        >>> table = {"day": [0, 1, 1], "depth": [5.0, 5.0, 20.0], "celsius": [14.2, 14.6, 11.9]}
        >>> jk.record_from_table(table, time="day", value="celsius").observations.shape
        (2, 2)
    """
    frame = as_frame(table, time)
    import pandas  # `as_frame` has said how to get it

    stamps = _column(frame, "time", "index" if time is None else time)
    measured = _column(frame, "value", value)
    values = np.asarray(as_numbers(measured, required=True), np.float64)
    if np.isinf(values).any():
        raise ValueError(
            f"Column {value!r} of `table` is infinite in line {np.argmax(np.isinf(values))} "
            "(counting from 0). Mark a missing value with NaN."
        )
    if not (has_value := ~np.isnan(values)).any():
        raise ValueError(
            f"Column {value!r} of `table` holds no value. To go on with no data, use `forecast`."
        )
    rows, distinct = as_times(stamps.loc[has_value]).factorize(sort=True)
    nameless = [name for name in frame.columns if str(name).startswith("Unnamed: ")]
    others = frame.drop(columns=[stamps.name, measured.name, *nameless])
    columns = {name: _input(column, has_value) for name, column in others.items()}
    inputs = {name: column for name, column in columns.items() if column is not None}
    words = others.loc[has_value].drop(columns=list(inputs))
    order = _order(rows, values[has_value], inputs, words)
    lines, windows = np.flatnonzero(has_value), None
    if times is not None:
        windows = windows_of(distinct, rows, lines, times)
        rows, distinct = windows.rows, with_zone(times)
    is_zoned = getattr(getattr(distinct, "dtype", None), "tz", None)
    distinct = getattr(distinct, "array", distinct) if is_zoned else plain(distinct).copy()
    counts = np.bincount(rows, minlength=len(distinct))
    width = _checked_width(width, counts, distinct)
    cell = 17 + 8 * (times is not None) + sum(x.itemsize for x in inputs.values())  # bytes
    check_memory(
        len(counts) * int(width) * cell,
        f"A record of `table`, with {len(counts):,} times and a `width` of {width:,},",
        remedy="Split the table by time, or thin the reports of its fullest times.",
    )
    filled = np.arange(width)[None] < counts[:, None]

    def padded(column: np.ndarray, blank: np.ndarray | int | None = None) -> np.ndarray:
        blank = np.asarray(padding(column.dtype), column.dtype) if blank is None else blank
        record = np.full(filled.shape, blank, np.result_type(column, blank))
        record[filled] = column[order]
        return record

    own_times = None
    if windows is not None and (windows.own != windows.times[rows]).any():
        own_times = padded(windows.own, windows.times[:, None])
    return Reports(
        pandas.Index(distinct) if is_zoned else distinct,
        padded(values[has_value]),
        {name: padded(column) for name, column in inputs.items()},
        tuple(words.columns),
        filled,
        own_times,
        TableLines(
            table.copy() if isinstance(table, pandas.DataFrame) else frame, padded(lines, -1)
        ),
    )


def _checked_width(width: int | None, counts: np.ndarray, times: Foreign) -> int:
    if width is None:
        return int(counts.max())
    check_count("width", width)
    if counts.max() > width:
        raise ValueError(
            f"`width` is {width}, but there are {counts.max()} reports at "
            f"{times[int(counts.argmax())]}. Raise `width`: no report is ever dropped."
        )
    return width
