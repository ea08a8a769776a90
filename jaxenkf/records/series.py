"""What results with one row per time share."""

from typing import Any

import equinox as eqx
import numpy as np

from ..base.results import Result, Table

_SHOWN_ROWS, _SHOWN_COLUMNS = 6, 4


def _date(value: Any) -> str:
    return str(np.datetime_as_string(value, "auto") if isinstance(value, np.datetime64) else value)


class Series(Result):
    times: eqx.AbstractVar[Any]
    dates: eqx.AbstractVar[Any]

    @property
    def labels(self) -> np.ndarray:
        """The caller's own times: dates if dates were given."""
        return np.asarray(self.times if self.dates is None else self.dates)

    def excerpt(self, cell: Any, size: int) -> Table:
        """The first and last rows of the first components, each written by `cell(row, column)`."""
        count, columns = self.labels.shape[-1], range(min(size, _SHOWN_COLUMNS))
        more = ["…"] * (size > _SHOWN_COLUMNS)
        labels, half = self.labels.reshape(-1, count)[0], _SHOWN_ROWS // 2

        def line(row: int) -> list[str]:
            time = f"{labels[row]:.12g}" if self.dates is None else _date(labels[row])
            return [time, *(cell(row, column) for column in columns), *more]

        header = ["time", *(f"x[{column}]" for column in columns), *more]
        if count <= _SHOWN_ROWS:
            return Table(header, [line(row) for row in range(count)])
        ends = [line(row) for row in (*range(half), *range(count - half, count))]
        return Table(header, [*ends[:half], ["…"] * len(header), *ends[half:]])
