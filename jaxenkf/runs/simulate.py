"""Draw a signal and its observations from a model."""

from typing import TYPE_CHECKING

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..base.errors import ErrorCode, Status, finite, flag_unless
from ..base.parts import fixed_field
from ..base.results import Report, draw
from ..base.types import AnyArray, Index, Numbers, PyTree, Vector
from ..execution.blocks import Outcome
from ..execution.callbacks import monitoring
from ..execution.meshes import on_any_mesh
from ..execution.options import Computation, RunOptions
from ..execution.replicates import run_one_or_many
from ..models.flat import Signal
from ..models.functions import Context
from ..models.model import Model, check_model, context_of, read_timeline
from ..numerics.draws import Draws, Key
from ..records.dates import TimeUnit
from ..records.layout import Layout
from ..records.series import Export, Series
from ..records.tables.reports import Reports
from ..records.times import Interval
from .problem import conclude, remedies_for
from .results import Component, View

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Simulation(Series):
    """A simulated signal and record. With `replicates`, they lead every array but `times`.

    Attributes:
        states: The true states: the state's form, after an axis for the times.
        observations: The record, `(len(times), p)`.
        ok: Whether every value is finite.
        times: The times, as numbers.
    """

    kind = "simulation"

    states: PyTree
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

    def _export(self) -> Export:
        export = super()._export()
        export.add_states("states", ("time",), self.states, self.layout)
        export.add("observations", ("time", "observed"), self.observations)
        export.add("ok", (), self.ok)
        return export


Carry = tuple[Vector, Status]


def simulated(
    model: Model, context: Context, intervals: Interval, draws: Draws, _: Index | None = None
) -> Outcome:
    """It keeps `((flat states, record), status)`."""
    signal = Signal(model, draws, context)

    def step(carry: Carry, row: tuple[Interval, Index]) -> tuple[Carry, PyTree]:
        state, values, code = signal.step(carry[0], *row)
        return (state, carry[1].after(code)), (state, values)

    start = signal.start(intervals.end[0])
    carry = start, Status.fresh(flag_unless(finite(start), ErrorCode.START))
    rows = intervals, jnp.arange(len(intervals.end))
    (_, status), (states, record) = lax.scan(step, carry, rows)
    if model.is_continuous:  # zero, so that the cumulative sum is the path
        record = record.at[0].set(0)
    return Outcome(((states, record), status))


@on_any_mesh
def simulate(
    model: Model,
    times: Numbers | Reports,
    *,
    key: Key,
    inputs: PyTree = None,
    replicates: int | None = None,
    time_unit: TimeUnit | None = None,
    throw: bool = True,
    chunk_size: int | None = None,
    progress: bool | None = None,
) -> Simulation:
    """Draw a true signal from the model, and its observations.

    Args:
        model: The model. Its prior holds at `times[0]`.
        times: Strictly increasing numbers or dates.
            `Reports` may take their place.
        key: A JAX key. A filter that is given the same key gets independent noise.
        inputs: A pytree, frame or `Dataset` with a row for each time, as for `assimilate`.
        replicates: How many independent signals to stack, or `None` for one.
        time_unit: With dates, the length of one unit of the model's time.
        throw: Whether a single run that breaks down raises, rather than setting `ok`.
        chunk_size: How many replicates are computed together. It changes no result.
        progress: Whether to show a bar. By default, shown after 2 s in a terminal or notebook.

    Returns:
        The true `.states` and their `.observations`, with a row for each time.

    Example:
        >>> model, key = jk.systems.ornstein_uhlenbeck(continuous=False), jax.random.key(0)
        >>> truth = jk.simulate(model, [0.0, 0.5, 1.0], key=key)
        >>> truth.states.shape, truth.observations.shape
        ((3, 1), (3, 1))
    """
    timeline = read_timeline(model, times, time_unit, inputs)
    intervals = timeline.intervals
    check_model("model", model, intervals)
    options = RunOptions(key, replicates, chunk_size, progress, throw=throw)
    computation = Computation(simulated, (model, context_of(model, intervals), intervals))
    with monitoring(model) as monitor:
        outcome = run_one_or_many(computation, options)
        (states, record), status, sentences = conclude(
            outcome, monitor, options, timeline, lambda: remedies_for(model)
        )
    layout = model.layout
    return Simulation(
        states=layout.unflatten(states), observations=record, ok=status.ok, times=intervals.end,
        dates=timeline.labels, layout=layout, doubts=status.doubts,
        cautions=(*timeline.cautions, *sentences),
    )  # fmt: skip
