"""The one scan that drives a filter through a record."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ..base.faults import Fault, Status, finite, first, unless
from ..filters.cycle import Cycle, Setting, Step, setting_of
from ..filters.enkf import Filter
from ..models.model import Model, check_model
from ..numerics.draws import Draws, Noise
from ..numerics.ensembles import Members
from ..records.dates import TimeUnit
from ..records.observations import check_aligned, read_record, shaped
from ..records.times import Interval, Moment, Timeline, read_times


class Row(NamedTuple):
    """One row of a record, or a stack of them. Its number addresses its random draws."""

    interval: Interval
    values: Any
    number: Any


class Carry(NamedTuple):
    ensemble: Members
    status: Status


@dataclasses.dataclass(frozen=True)
class Problem:
    """The arguments that `assimilate`, `smooth` and `tune` share, read and checked."""

    setting: Setting
    timeline: Timeline
    record: Any
    names: Any


def read_problem(
    model: Model,
    filter: Filter,
    times: Any,
    observations: Any,
    time_unit: TimeUnit | None,
    after: Moment | None = None,
) -> Problem:
    timeline = read_times(times, time_unit, after)
    check_model("model", model, timeline.intervals)
    record, names = read_record("observations", observations, times)
    if model.is_continuous and after is None:
        check_aligned(record, len(timeline.intervals.end))
    return Problem(setting_of(model, filter), timeline, record, names)


def rows_of(cycle: Cycle, intervals: Interval, record: Any, index: Any, done: Any = 0) -> Row:
    """The rows for replicate `index`, which has its own record if several are stacked."""
    count = len(intervals.end)
    record = shaped("observations", record, count, cycle.size)
    return Row(intervals, record[index] if record.ndim == 3 else record, done + jnp.arange(count))


def check_stacked(name: str, array: Any, replicates: int | None) -> None:
    if jnp.ndim(array) == 3 and len(array) != replicates:
        raise ValueError(
            f"`{name}` has shape {array.shape}, which stacks {len(array)} replicates, but "
            f"`replicates` is {replicates}. Pass `replicates={len(array)}`, or only one of them."
        )


def begin(cycle: Cycle, ensemble: Members) -> Carry:
    """A fault in the filter's settings spoils the ensemble, so that no result looks sound."""
    fault = cycle.initial_fault(ensemble)
    return Carry(jnp.where(fault == 0, ensemble, jnp.nan), Status.fresh(fault))


def from_prior(cycle: Cycle, draws: Draws, intervals: Interval) -> Members:
    return cycle.model.prior.members(cycle.filter.members, draws, intervals.end[0])


def take_row(
    cycle: Cycle, draws: Draws, carry: Carry, row: Row, *, scored: bool = False
) -> tuple[Carry, Step]:
    """One cycle. With `scored`, a log-likelihood that is not finite is a fault too."""
    noise = Noise(draws.at(row.number))
    step = cycle.step(carry.ensemble, row.interval, row.values, noise, row.number == 0)
    unscored = unless(not scored or finite(step.diagnostics.log_likelihood), Fault.ANALYSIS)
    return Carry(step.ensemble, carry.status.after(first(step.fault, unscored))), step


def drive(
    cycle: Cycle, draws: Draws, carry: Carry, rows: Row, keep: Callable[[Row, Step], Any]
) -> tuple[Carry, Any]:
    """Stack `keep(row, step)` over the rows. A gradient stores one ensemble for each."""

    def body(carry: Carry, row: Row) -> tuple[Carry, Any]:
        carry, step = take_row(cycle, draws, carry, row, scored=True)
        return carry, keep(row, step)

    return lax.scan(jax.checkpoint(body, prevent_cse=False), carry, rows)
