"""What filtering and smoothing return."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np

from ..base.faults import doubted
from ..base.parts import Part, fixed_field, hide_array
from ..base.results import Report, counted, draw, plus_minus
from ..base.types import AnyArray, PyTree, State
from ..filters.stages import Diagnostics, Notes
from ..records.layout import Layout
from ..records.observations import to_dataset
from ..records.series import Series
from ..records.times import Moment
from .health import ailments, consistency

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class FilterState(Part):
    """Where a run ended. Pass it as `start=` to go on.

    Attributes:
        ensemble: The last ensemble, `(members, d)`.
        rows: How many rows have been taken in since the prior.
        memory: What the filter's inflation or scheme has learnt, or `None`.
    """

    ensemble: Any
    rows: Any
    moment: Moment
    memory: PyTree = None
    names: np.ndarray | None = fixed_field(None)

    @property
    def time(self) -> Any:
        """The time at which the ensemble holds."""
        return self.moment.value


class Estimate(Series):
    """A mean and a variance at each time. With `replicates`, they lead every array but `times`."""

    mean: Any
    variance: Any
    ok: Any
    times: Any
    dates: Any = eqx.field(converter=hide_array)
    layout: Layout = eqx.field(kw_only=True)
    doubts: AnyArray | None = eqx.field(default=None, kw_only=True)
    cautions: tuple[str, ...] = eqx.field(default=(), kw_only=True, static=True)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Each reason not to take these numbers at face value."""
        return (*self.cautions, *doubted(self.doubts))

    def _report(self, title: str) -> list[Any]:
        *many, rows, size = np.shape(self.mean)
        mean, variance = (np.reshape(x, (-1, rows, size))[0] for x in (self.mean, self.variance))
        title += f" of {counted(size, 'variable')} at {counted(rows, 'time')}"
        title += ", as mean ± standard deviation"
        title += f"; the first of {np.size(self.ok)} replicates." if many else "."
        if failed := np.size(self.ok) - np.count_nonzero(self.ok):
            title += f" {failed} of {np.size(self.ok)} runs broke down: see `ok`."
        cells = self.excerpt(lambda *at: plus_minus(mean[at], np.sqrt(variance[at])), size)
        return [title, cells, *(f"Warning: {sentence}" for sentence in self.warnings)]

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        component: int | None = None,
        truth: Any = None,
        observations: Any = None,
        replicate: int = 0,
    ) -> "Axes":
        """Draw one component with its 95% band, or a large state as a space–time picture.

        Args:
            ax: Where to draw. By default, on a new figure.
            component: Which variable. By default the first, or all if there are more than eight.
            truth: The true states. A space–time picture then shows the error.
            observations: Values to draw as points: one for each time, or a record with one column
                for each variable.
            replicate: Which replicate, if there are several.
        """
        return draw(
            self,
            ax,
            component=component,
            truth=truth,
            observations=observations,
            replicate=replicate,
        )

    def _variables(self) -> dict[str, tuple[tuple[str, ...], Any]]:
        axes = ("time", "state")
        return {"mean": (axes, self.mean), "variance": (axes, self.variance), "ok": ((), self.ok)}


class Smoothed(Estimate):
    """The result of `smooth`.

    Attributes:
        mean: `(len(times), d)`.
        variance: `(len(times), d)`.
        ok: Whether the run stayed finite.
        times: The times, as numbers.
    """

    def report(self) -> Report:
        return self._report("A smoothed estimate")

    def to_xarray(self) -> Any:
        """An `xarray.Dataset` on the caller's own times."""
        return to_dataset(self._variables(), {"time": self.labels})


class Run(Estimate):
    """The result of `assimilate`, after analysis and inflation.

    Attributes:
        mean: `(len(times), d)`.
        variance: `(len(times), d)`.
        ok: Whether the run stayed finite.
        times: The times, as numbers.
        log_likelihood: The sum over this run's rows.
        diagnostics: Each row's innovation, its variance and its log-likelihood.
        state: The last ensemble, and what is needed to go on from it.
        saved: The stacked values of `save`, or `None`.
    """

    log_likelihood: Any
    diagnostics: Diagnostics
    state: FilterState
    saved: Any
    names: Any = fixed_field()
    notes: Notes = eqx.field(default_factory=dict, kw_only=True)

    def _noted(self, name: str, like: AnyArray, nothing: np.generic) -> AnyArray:
        return self.notes.get(name, np.broadcast_to(nothing, np.shape(like)))

    @property
    def rejected(self) -> AnyArray:
        """`(len(times), p)`: which values the filter's `outlier_limit` left out."""
        return self._noted("rejected", self.diagnostics.innovation, np.False_)

    @property
    def clipped(self) -> AnyArray:
        """For each row, how many values were put back inside the model's `bounds`."""
        return self._noted("clipped", self.diagnostics.log_likelihood, np.int32(0))

    @property
    def replaced(self) -> AnyArray:
        """For each row, how many members failed and were redrawn."""
        return self._noted("replaced", self.diagnostics.log_likelihood, np.int32(0))

    @property
    def inflation(self) -> State | None:
        """Each row's factors before the analysis, in the state's form, if there are any."""
        factors = self.notes.get("inflation")
        return None if factors is None else self.layout.unflatten_values(factors)

    @property
    def consistency(self) -> AnyArray:
        """The mean of innovation² over its variance, over the values kept. A healthy one is 1."""
        return consistency(self.diagnostics, self.rejected)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Each reason not to take these numbers at face value."""
        found = ailments(self.diagnostics, self.rejected, np.asarray(self.ok))
        return (*self.cautions, *doubted(self.doubts), *found)

    def report(self) -> Report:
        likelihood = np.ravel(self.log_likelihood)[0]
        return [*self._report("A filtered estimate"), f"Log-likelihood: {likelihood:.7g}"]

    def plot_innovations(
        self, ax: "Axes | None" = None, *, component: int | None = None, replicate: int = 0
    ) -> "Axes":
        """Draw innovations in units of their expected spread. About 95% should lie within ±2."""
        return draw(self.diagnostics, ax, run=self, component=component, replicate=replicate)

    def to_xarray(self) -> Any:
        """An `xarray.Dataset` on the caller's own times, with the diagnostics."""
        axes, rows = ("time", "observed"), self.diagnostics
        variables = self._variables() | {
            "innovation": (axes, rows.innovation),
            "innovation_variance": (axes, rows.innovation_variance),
            "log_likelihood": (("time",), rows.log_likelihood),
        }
        return to_dataset(variables, {"time": self.labels, "observed": self.names})
