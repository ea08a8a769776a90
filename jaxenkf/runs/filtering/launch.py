"""From a problem to a `Run`."""

import functools

import jax.numpy as jnp
import numpy as np

from ...base.faults import Status
from ...base.types import AnyArray, Index, PyTree
from ...filters.cycle import Cycle
from ...filters.setting import Setting
from ...numerics.draws import Draws
from ...records.times import Interval
from ...replicates.outcome import Outcome
from ..driver import drive, rows_of
from ..problem import Execution, Problem
from ..results import FilterState, Run
from .keeping import Keeper, run_of
from .starts import Start, read_start, resume


def _whole(
    setting: Setting,
    keeper: Keeper,
    intervals: Interval,
    record: AnyArray,
    start: Start,
    draws: Draws,
    index: Index | None,
) -> Outcome:
    cycle = Cycle(setting)
    rows = rows_of(cycle, intervals, record, index, start.done)
    carry = resume(cycle, draws, intervals, start, index)
    last, kept = drive(
        cycle, draws, carry, rows, functools.partial(keeper.keep, cycle.model.layout)
    )
    likelihood = jnp.sum(kept.diagnostics.log_likelihood)
    return Outcome(((kept, likelihood, last.ensemble, last.memory), last.status))


def filter_record(
    problem: Problem, state: FilterState | None, keeper: Keeper, execution: Execution
) -> Run:
    setting, timeline, layout = problem.setting, problem.timeline, problem.setting.model.layout
    start, intervals = read_start(setting, state), timeline.intervals
    execution.check_stacked("observations", problem.record)
    execution.check_stacked("start.ensemble", start.ensemble)

    def work() -> tuple[PyTree, Status]:
        return execution.run(_whole, setting, keeper, intervals, problem.record, start)

    results, status, sentences = execution.watch(setting.model, timeline, work)
    kept, likelihood, ensemble, memory = results
    rows = start.done + np.int32(len(intervals.end))
    state = FilterState(layout.unflatten(ensemble), rows, timeline.last, memory, problem.names)
    return run_of(
        layout, kept, status, state, intervals.end, log_likelihood=likelihood,
        dates=timeline.labels, names=problem.names, cautions=(*problem.cautions, *sentences),
    )  # fmt: skip
