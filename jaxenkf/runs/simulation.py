"""Draw a signal and its observations from a model."""

from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from ..base.faults import Fault, Status, finite, raise_on_fault, unless
from ..base.parts import fixed_field
from ..base.results import Report, counted, draw
from ..models.model import Model, check_model
from ..models.signal import Signal, State
from ..numerics.draws import Draws, Key
from ..records.dates import TimeUnit
from ..records.observations import to_dataset
from ..records.series import Series
from ..records.times import Interval, read_times
from ..replicates.outcome import Outcome
from ..replicates.runner import run_one_or_many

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


def _simulate(model: Model, intervals: Interval, draws: Draws, _: Any) -> Outcome:
    signal = Signal(model, draws)

    def step(carry: tuple[State, Status], row: tuple[Interval, Any]) -> Any:
        state, values, fault = signal.step(carry[0], *row)
        return (state, carry[1].after(fault)), (state, values)

    start = signal.start(intervals.end[0])
    carry = start, Status.fresh(unless(finite(start), Fault.START))
    rows = intervals, jnp.arange(len(intervals.end))
    (_, status), (states, record) = lax.scan(step, carry, rows)
    if model.is_continuous:  # zero, so that the cumulative sum is the path
        record = record.at[0].set(0)
    return Outcome((states, record, status))


def simulate(
    model: Model,
    times: Any,
    *,
    key: Key,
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
        key: A JAX key. A filter that is given the same key gets independent noise.
        replicates: How many independent signals to stack, or `None` for one.
        time_unit: With dates, the length of one unit of the model's time.
        throw: Whether a single run that breaks down raises, rather than setting `ok`.
        chunk_size: How many replicates make one piece of work. It changes no result.
        progress: Whether to show a bar. By default, only to a person who is waiting.
    """
    timeline = read_times(times, time_unit)
    check_model("model", model, timeline.intervals)
    states, record, status = run_one_or_many(
        _simulate, (model, timeline.intervals), key, replicates, chunk_size, progress
    )
    if throw and replicates is None:
        states, record = raise_on_fault((states, record), status, timeline.label)
    return Simulation(states, record, status.fault == 0, timeline.intervals.end, timeline.labels)
