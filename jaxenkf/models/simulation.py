"""Draw a signal and its observations from a model."""

from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..base.parts import fixed_field
from ..base.results import Report, counted, draw
from ..numerics.covariance import apply, square_root
from ..numerics.draws import Draws, Key, Noise
from ..replicates.outcome import Outcome
from ..replicates.runner import run_one_or_many
from .dates import TimeUnit
from .dynamics import add_samples, advance_unless
from .faults import Code, Fault, Status, finite, first, raise_on_fault, unless
from .model import Model, check_model
from .records import to_dataset
from .schedules import schedule
from .series import Series
from .times import Interval, read_times

if TYPE_CHECKING:
    from matplotlib.axes import Axes

State = Float[Array, " d"]


class Signal:
    """The steps of a true state. Its draws are apart from those of a filter with the same key."""

    def __init__(self, model: Model, draws: Draws) -> None:
        self.model, observation = model, model.observation
        self.size = observation.size(model.dimension)
        self._draws = draws.stream("signal")
        self._advance = model.dynamics.prepare(model.dimension, add_samples)
        self._root_at = schedule(observation.cov_name, observation.cov, self.size, square_root)

    def start(self, time: Float[Array, ""]) -> State:
        return self.model.prior.state(self._draws, time)

    def step(
        self, state: State, interval: Interval, row: Any, *, may_be_first: bool = True
    ) -> tuple[State, Float[Array, " p"], Code]:
        """The next state and its row of observations. Row 0 of increments is NaN."""
        noise, observation = Noise(self._draws.at(row)), self.model.observation
        stay = may_be_first and row == 0
        moved, fault = advance_unless(stay, self._advance, state[None], interval, noise)
        # An increment is an Itô integral, so it reads the state at its start.
        seen = (interval.start, state[None]) if self.model.is_continuous else (interval.end, moved)
        predicted, root = observation.predict(*seen), self._root_at(interval.end)
        exposure = observation.exposure(interval)
        errors = apply(root, noise.normal("observation", predicted.shape))
        values = (exposure * predicted + jnp.sqrt(exposure) * errors)[0]
        empty = self.model.is_continuous and stay
        fault = first(
            unless(stay | (interval.length > 0), Fault.TIMES),
            fault,
            unless(finite(moved), Fault.DYNAMICS),
            unless(empty | finite(root), Fault.OBSERVATION_COV),
            unless(finite(predicted), Fault.OBSERVATION),
        )
        return moved[0], jnp.where(empty, jnp.nan, values), fault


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
