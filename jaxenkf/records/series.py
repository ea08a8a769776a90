"""What results with one row per time share."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import equinox as eqx
import numpy as np

from ..base.faults import doubted
from ..base.results import Report, Table, counted
from ..base.types import AnyArray, State
from .datasets import Export
from .files.stored import Stored
from .layout import Layout
from .leaves import Leaf

_SHOWN_ROWS, _SHOWN_COLUMNS = 6, 4


def date_text(value: object) -> str:
    if isinstance(value, np.datetime64):
        return str(np.datetime_as_string(value, "auto"))
    return f"{value:.12g}" if isinstance(value, float | np.floating) else str(value)


class Column(NamedTuple):
    """Of a printed table: one cell of a leaf, or the average of all if `cell` is `None`."""

    title: str
    leaf: int
    cell: tuple[int, ...] | None


def _columns(place: int, leaf: Leaf) -> Iterator[Column]:
    """A field's first cells, in one corner, would say little of it."""
    if leaf.is_field:
        yield Column(f"{leaf.title}, averaged", place, None)
        return
    kept = range(leaf.cells) if leaf.mask is None else leaf.mask.kept
    for flat in kept[: _SHOWN_COLUMNS + 1]:
        cell = tuple(map(int, np.unravel_index(flat, leaf.shape)))
        yield Column(leaf.title_of(cell), place, cell)


class Series(Stored):
    """With `replicates`, they lead every array but `times`."""

    ok: eqx.AbstractVar[AnyArray]
    times: eqx.AbstractVar[AnyArray]
    dates: eqx.AbstractVar[np.ndarray | None]
    layout: Layout = eqx.field(kw_only=True)
    doubts: AnyArray | None = eqx.field(default=None, kw_only=True)
    cautions: tuple[str, ...] = eqx.field(default=(), kw_only=True, static=True)

    @property
    def labels(self) -> np.ndarray:
        """The caller's own times: dates if dates were given."""
        return np.asarray(self.times if self.dates is None else self.dates)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Each reason not to take these numbers at face value."""
        return (*self.cautions, *doubted(self.doubts))

    @property
    def failures(self) -> tuple[str, ...]:
        """A sentence if any run broke down."""
        count = np.size(self.ok)
        failed = count - np.count_nonzero(self.ok)
        return (f"{failed} of {count} runs broke down: see `ok`.",) if failed else ()

    def row_labels(self) -> np.ndarray:
        """`labels` as one vector, even where `vmap` has stacked them."""
        return self.labels.reshape(-1, self.labels.shape[-1])[0]

    def of_replicate(self, array: AnyArray, replicate: int = 0) -> np.ndarray:
        if not -(count := np.size(self.ok)) <= replicate < count:
            raise ValueError(f"`replicate` must be from 0 to {count - 1}, not {replicate}.")
        return np.reshape(np.asarray(array), (count, *np.shape(array)[np.ndim(self.ok) :]))[
            replicate
        ]

    def by_leaf(self, states: State, replicate: int = 0) -> list[np.ndarray]:
        """One replicate's values for each leaf, `(len(times), *shape)`."""
        return [self.of_replicate(x, replicate) for _, x in self.layout.split(states, "states")]

    def _report(self, title: str, legend: str, cell: Callable[..., str], *states: State) -> Report:
        """A heading and a table, whose entries are `cell` of one value from each of `states`."""
        layout, rows = self.layout, counted(len(self.row_labels()), "time")
        title += f" of {counted(sum(leaf.cells for leaf in layout.leaves), 'variable')}"
        if any(leaf.is_field for leaf in layout.leaves) or not layout.is_array:
            title += f" ({layout.outline()})"
        title += f" at {rows}{legend}"
        title += f"; the first of {np.size(self.ok)} replicates." if np.ndim(self.ok) else "."
        return [" ".join([title, *self.failures]), self._excerpt(cell, *states)]

    def _warned(self) -> Report:
        return [f"Warning: {sentence}" for sentence in self.warnings]

    def _excerpt(self, cell: Callable[..., str], *states: State) -> Table:
        """The first and last rows, with a column for each leaf while there is room."""
        leaves, labels, half = self.layout.leaves, self.row_labels(), _SHOWN_ROWS // 2
        offered = [
            (rank, c) for pair in enumerate(leaves) for rank, c in enumerate(_columns(*pair))
        ]
        chosen = sorted(offered, key=lambda pair: pair[0])[:_SHOWN_COLUMNS]
        columns = sorted((column for _, column in chosen), key=lambda column: column.leaf)
        more, stacks = ["…"] * (len(offered) > len(columns)), list(map(self.by_leaf, states))

        def entry(row: int, column: Column) -> str:
            leaf, arrays = leaves[column.leaf], (stack[column.leaf][row] for stack in stacks)
            if column.cell is None:
                return cell(*(leaf.kept(x).mean() if leaf.cells else np.nan for x in arrays))
            return cell(*(x[column.cell] for x in arrays))

        def line(row: int) -> list[str]:
            return [date_text(labels[row]), *(entry(row, column) for column in columns), *more]

        header, count = ["time", *(column.title for column in columns), *more], len(labels)
        if count <= _SHOWN_ROWS:
            return Table(header, [line(row) for row in range(count)])
        ends = [line(row) for row in (*range(half), *range(count - half, count))]
        return Table(header, [*ends[:half], ["…"] * len(header), *ends[half:]])

    def _export(self) -> Export:
        """To which a result adds its own arrays."""
        lead = tuple(
            f"replicate_{axis}" if axis else "replicate" for axis in range(np.ndim(self.ok))
        )
        export = Export(lead)
        export.label("time", self.row_labels())
        return export
