"""What every result offers: a table for terminals and notebooks, its warnings, and a figure."""

import abc
import dataclasses
import functools
import html
import itertools
import sys
import textwrap
import traceback
import warnings
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, Self

from .parts import Part, is_traced
from .warnings import StudyWarning, warnings_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclasses.dataclass(frozen=True)
class Table:
    header: Sequence[str]
    rows: Sequence[Sequence[str]]

    def text(self) -> str:
        widths = [max(map(len, column)) for column in zip(self.header, *self.rows, strict=True)]
        lines = [self.header, ["-" * width for width in widths], *self.rows]
        return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)

    def html(self) -> str:
        def row(cells: Sequence[str], tag: str) -> str:
            return f"<tr>{''.join(f'<{tag}>{html.escape(cell)}</{tag}>' for cell in cells)}</tr>"

        body = "".join(row(cells, "td") for cells in self.rows)
        return f"<table><thead>{row(self.header, 'th')}</thead><tbody>{body}</tbody></table>"


Report = Sequence[str | Table]


def as_text(report: Report) -> str:
    blocks = (b.text() if isinstance(b, Table) else textwrap.fill(b, 100) for b in report)
    return "\n\n".join(blocks)


@functools.singledispatch
def draw(result: object, ax: "Axes | None", **options: Any) -> "Axes":
    """Draw a result. `plot` registers the figures, so that results need not import it."""
    raise TypeError(f"There is no figure for {type(result).__name__}.")


class Result(Part):
    """A pytree that prints as a table."""

    @abc.abstractmethod
    def report(self) -> Report:
        """The paragraphs and tables that `print` and Jupyter show."""

    @property
    def warnings(self) -> tuple[str, ...]:
        """Each reason not to take these numbers at face value."""
        cautions, doubts = getattr(self, "cautions", ()), getattr(self, "doubts", None)
        return (*cautions, *warnings_of(doubts), *self._diagnose())

    def _diagnose(self) -> Iterable[str]:
        """The warnings that the result's own numbers give."""
        return ()

    def _warned(self) -> Report:
        """The warnings, as the last paragraphs of a report."""
        return [f"Warning: {sentence}" for sentence in self.warnings]

    def _announced(self) -> Self:
        """Raise each warning as a `StudyWarning`, at the line that called the study."""
        for message in () if is_traced(self) else self.warnings:
            frames = (
                frame.f_globals.get("__name__", "")
                for frame, _ in traceback.walk_stack(sys._getframe())
            )
            inside = itertools.takewhile(
                lambda name: name.startswith(("jaxenkf.", "equinox.")), frames
            )
            warnings.warn(message, StudyWarning, stacklevel=1 + len(list(inside)))
        return self

    def __str__(self) -> str:
        return repr(self) if is_traced(self) else as_text(self.report())

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    def _repr_html_(self) -> str:
        blocks = self.report()
        return "".join(
            b.html() if isinstance(b, Table) else f"<p>{html.escape(b)}</p>" for b in blocks
        )


def plus_minus(mean: float, stderr: float) -> str:
    return f"{mean:.4g} ± {float(f'{stderr:.2g}'):g}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + "s" * (count != 1)
