"""What `simulate` returns."""

from typing import TYPE_CHECKING

import equinox as eqx
import numpy as np

from ..base.parts import fixed_field
from ..base.results import Report, draw
from ..base.types import AnyArray, State
from ..records.layout import Layout
from ..records.series import Series
from .results import Component, View

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import Dataset


class Simulation(Series):
    """A simulated signal and record. With `replicates`, they lead every array but `times`.

    Attributes:
        states: The true states: the state's form, after an axis for the times.
        observations: The record, `(len(times), p)`.
        ok: Whether every value is finite.
        times: The times, as numbers.
    """

    kind = "simulation"

    states: State
    observations: AnyArray
    ok: AnyArray
    times: AnyArray
    dates: np.ndarray | None = fixed_field()
    layout: Layout = eqx.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.layout is None:
            self.layout = Layout.flat(np.shape(self.states)[-1])

    def report(self) -> Report:
        return [*self._report("A simulation", "", "{:.4g}".format, self.states), *self._warned()]

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        component: Component = None,
        replicate: int = 0,
        leaf: str | None = None,
        row: int = -1,
    ) -> "Axes":
        """Draw one component, or all: as lines if they are few, and as an image otherwise.

        The arguments are those of `Run.plot`.
        """
        return draw(self, ax, view=View(component, replicate, leaf, row))

    def to_xarray(self) -> "Dataset":
        """An `xarray.Dataset` on the caller's own times, and the prior's coordinates."""
        export = self._export()
        export.add_states("states", ("time",), self.states, self.layout)
        export.add("observations", ("time", "observed"), self.observations)
        export.add("ok", (), self.ok)
        return export.dataset(self.warnings)
