"""Draw a signal and its observations from a model."""

import jax.numpy as jnp
from jax import lax

from ..base.faults import Fault, Status, finite, unless
from ..base.types import Index, Numbers, PyTree, Vector
from ..models.calling.functions import Context
from ..models.driving import read_timeline
from ..models.model import Model, check_model, context_of
from ..models.signal import Signal
from ..numerics.draws import Draws, Key
from ..records.dates import TimeUnit
from ..records.times import Interval
from ..replicates.meshes import on_any_mesh
from ..replicates.outcome import Outcome
from .problem import Execution
from .simulation_result import Simulation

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
    carry = start, Status.fresh(unless(finite(start), Fault.START))
    rows = intervals, jnp.arange(len(intervals.end))
    (_, status), (states, record) = lax.scan(step, carry, rows)
    if model.is_continuous:  # zero, so that the cumulative sum is the path
        record = record.at[0].set(0)
    return Outcome(((states, record), status))


@on_any_mesh
def simulate(
    model: Model,
    times: Numbers,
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
        key: A JAX key. A filter that is given the same key gets independent noise.
        inputs: A pytree, frame or `Dataset` with a row for each time, as for `assimilate`.
        replicates: How many independent signals to stack, or `None` for one.
        time_unit: With dates, the length of one unit of the model's time.
        throw: Whether a single run that breaks down raises, rather than setting `ok`.
        chunk_size: How many replicates make one piece of work. It changes no result.
        progress: Whether to show a bar. By default, only to a person who is waiting.
    """
    timeline = read_timeline(model, times, time_unit, inputs)
    intervals, execution = (
        timeline.intervals,
        Execution(key, replicates, throw, chunk_size, progress),
    )
    check_model("model", model, intervals)
    arguments = model, context_of(model, intervals), intervals
    (states, record), status, sentences = execution.watch(
        model, timeline, lambda: execution.run(simulated, *arguments), can_redraw=False
    )
    layout = model.layout
    return Simulation(
        states=layout.unflatten(states), observations=record, ok=status.ok, times=intervals.end,
        dates=timeline.labels, layout=layout, doubts=status.doubts,
        cautions=(*timeline.cautions, *sentences),
    )  # fmt: skip
