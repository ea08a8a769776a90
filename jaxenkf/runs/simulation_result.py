"""What `simulate` returns."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np

from ..base.faults import doubted
from ..base.parts import fixed_field
from ..base.results import Report, counted, draw
from ..base.types import AnyArray
from ..records.layout import Layout
from ..records.observations import to_dataset
from ..records.series import Series

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Simulation(Series):
    """A simulated signal and record. With `replicates`, they lead every array but `times`.

    Attributes:
        states: The true states, `(len(times), d)`.
        observations: The record, `(len(times), p)`.
        ok: Whether every value is finite.
        times: The times, as numbers.
    """

    states: Any
    observations: Any
    ok: Any
    times: Any
    dates: Any = fixed_field()
    layout: Layout = eqx.field(kw_only=True)
    doubts: AnyArray | None = eqx.field(default=None, kw_only=True)
    cautions: tuple[str, ...] = eqx.field(default=(), kw_only=True, static=True)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Each reason not to take these numbers at face value."""
        return (*self.cautions, *doubted(self.doubts))

    def report(self) -> Report:
        *many, rows, size = np.shape(self.states)
        states = np.reshape(self.states, (-1, rows, size))[0]
        title = f"A simulation of {counted(size, 'variable')} at {counted(rows, 'time')}"
        title += f", the first of {np.prod(many)}." if many else "."
        return [title, self.excerpt(lambda row, column: f"{states[row, column]:.4g}", size)]

    def plot(self, ax: "Axes | None" = None, *, component: int | None = None) -> "Axes":
        """Draw one component, or all: as lines if they are few, and as an image otherwise."""
        return draw(self, ax, component=component)

    def to_xarray(self) -> Any:
        """An `xarray.Dataset` on the caller's own times."""
        variables = {
            "states": (("time", "state"), self.states),
            "observations": (("time", "observed"), self.observations),
            "ok": ((), self.ok),
        }
        return to_dataset(variables, {"time": self.labels})
