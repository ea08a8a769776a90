"""The one scan that drives a filter through a record."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ..base.faults import Fault, Status, combined, finite, unless
from ..base.types import AnyArray, Index, PyTree
from ..filters.cycle import Cycle
from ..filters.stages import Row, Step
from ..numerics.draws import Draws, Noise
from ..numerics.ensembles import Members
from ..numerics.sharding import sharded
from ..records.observations import shaped
from ..records.times import Interval


class Carry(NamedTuple):
    """What one row hands to the next. `past` holds the ensembles that a smoother still revises."""

    ensemble: Members
    status: Status
    memory: PyTree = None
    past: AnyArray | None = None


def rows_of(
    cycle: Cycle, intervals: Interval, record: AnyArray, index: Index | None, done: Index = 0
) -> Row:
    """The rows for replicate `index`, which has its own record if several are stacked."""
    count = len(intervals.end)
    record = shaped("observations", record, count, cycle.size)
    return Row(intervals, record[index] if record.ndim == 3 else record, done + jnp.arange(count))


def from_prior(cycle: Cycle, draws: Draws, intervals: Interval) -> Members:
    return cycle.model.prior.members(cycle.filter.members, draws, intervals.end[0])


def first_memory(cycle: Cycle, ensemble: Members, intervals: Interval | None) -> PyTree:
    """`intervals` show the scheme what a row looks like."""
    zero = jnp.zeros(())
    interval = Interval(zero, zero, zero) if intervals is None else _first(intervals)
    blank = Row(interval, jnp.full(cycle.size, jnp.nan), jnp.zeros((), int))
    return cycle.filter.scheme.start(cycle, ensemble, blank)


def _first(stack: PyTree) -> PyTree:
    return jax.tree.map(lambda rows: jnp.asarray(rows[0]), stack)


def begin(cycle: Cycle, ensemble: Members, intervals: Interval | None = None) -> Carry:
    """A fault in the filter's settings spoils the ensemble, so that no result looks sound."""
    status = Status.fresh(cycle.initial_fault(ensemble))
    ensemble = jnp.where(status.fault == 0, ensemble, jnp.nan)
    return Carry(ensemble, status, first_memory(cycle, ensemble, intervals))


def take_row(
    cycle: Cycle, draws: Draws, carry: Carry, row: Row, *, scored: bool = False
) -> tuple[Carry, Step]:
    """One cycle. A caller that reports the log-likelihood passes `scored`, which checks it."""
    if row.noise is None:
        row = row._replace(noise=Noise(draws.at(row.number)))
    step = cycle.step(sharded(carry.ensemble), row, carry.memory)
    unscored = unless(not scored or finite(step.diagnostics.log_likelihood), Fault.ANALYSIS)
    status = carry.status.after(combined(step.code, unscored))
    return Carry(sharded(step.ensemble), status, step.memory, carry.past), step


Keep = Callable[[Cycle, Carry, Row, Step], tuple[Carry, PyTree]]


def drive(cycle: Cycle, draws: Draws, carry: Carry, rows: Row, keep: Keep) -> tuple[Carry, PyTree]:
    """Stack what `keep` takes from each row. A gradient stores one carry for each."""

    def body(carry: Carry, row: Row) -> tuple[Carry, PyTree]:
        carry, step = take_row(cycle, draws, carry, row, scored=True)
        return keep(cycle, carry, row, step)

    return lax.scan(jax.checkpoint(body, prevent_cse=False), carry, rows)
