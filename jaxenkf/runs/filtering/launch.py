"""From a problem to a `Run`."""

import contextlib
import functools

import jax
import jax.numpy as jnp
import numpy as np

from ...base.faults import Status
from ...base.parts import assembled
from ...base.storage import PathLike
from ...base.traces import under_transformation
from ...base.types import AnyArray, Index, PyTree
from ...filters.cycle import Cycle
from ...filters.setting import Setting
from ...numerics.draws import Draws, check_key, draws_from
from ...records.times import Interval
from ...replicates.checkpoint import Checkpoint, Store, key_in_words
from ...replicates.identity.computation import identify
from ...replicates.outcome import Outcome
from ...replicates.progress import progress_bar
from ...replicates.watch import is_external
from ..driver import Carry, drive, rows_of
from ..problem import Execution, Problem
from ..state import FilterState
from .journal import Journal
from .keeping import Keeper, Kept, Made, run_of
from .pieces import Piece, Task, joined, pieces
from .starts import Start, read_start, resume

Results = tuple[Kept, AnyArray, AnyArray, PyTree]
"""What was kept of the rows, their log-likelihood, and the last ensemble and memory."""


def _whole(
    setting: Setting,
    keeper: Keeper,
    intervals: Interval,
    record: AnyArray | None,
    start: Start,
    draws: Draws,
    index: Index | None,
) -> Outcome:
    cycle = Cycle(setting)
    record = jnp.full((len(intervals.end), cycle.size), jnp.nan) if record is None else record
    rows = rows_of(cycle, intervals, record, index, start.done)
    carry = resume(cycle, draws, intervals, start, index)
    keep = functools.partial(keeper.keep, cycle.model.layout)
    last, kept = drive(cycle, draws, carry, rows, keep)
    likelihood = jnp.sum(kept.diagnostics.log_likelihood)
    return Outcome(((kept, likelihood, last.ensemble, last.memory), last.status))


def _as_one_piece(task: Task) -> Piece:
    draws = draws_from(task.key).replicate(0)
    (kept, _, ensemble, memory), status = _whole(*task[:2], *task[3:], draws, None).kept
    return Piece(kept, Carry(ensemble, status, memory), len(task.intervals.end))


def _settings(task: Task) -> dict[str, PyTree]:
    """What a checkpoint names when it is refused."""
    model, filter, intervals = task.setting.model, task.setting.filter, task.intervals
    given = {"model": model, "filter": filter, "times": intervals.end, "inputs": intervals.inputs}
    return given | {"observations": task.record}


def _journal(task: Task, folder: PathLike) -> Journal:
    more = {"key": key_in_words(task.key)["key"], "save": task.keeper.save is not None}
    more["start.rows"] = task.start.done
    identity, traced = identify(_as_one_piece, (task,), _settings(task), **more)
    store = Store(Checkpoint(folder), identity, traced.footprint.calls_host, keeps_breakdowns=False)
    return Journal(store, traced.shapes)


def _in_pieces(task: Task, execution: Execution) -> tuple[Results, Status]:
    check_key(task.key)
    journal, parts = None, []
    if execution.checkpoint is not None:
        journal = _journal(task, execution.checkpoint)
        parts = journal.open(lambda count: joined(list(pieces(task, stop=count))).kept)
    is_watched = bool(journal or execution.progress or is_external(task.setting.model))
    with contextlib.ExitStack() as stack:
        bar = stack.enter_context(progress_bar(len(task.intervals.end), "rows", execution.progress))
        if journal is not None:
            stack.callback(journal.save)
        bar.update(parts[-1].stop if parts else 0)
        for piece in pieces(task, parts[-1] if parts else None, is_watched=is_watched):
            bar.update(piece.stop - (parts[-1].stop if parts else 0))
            parts[-1:] = [*(part._replace(carry=None) for part in parts[-1:]), piece]
            if journal is not None:
                journal.add(piece)
            if execution.throw and piece.carry.status.fault:
                break
    kept, (ensemble, status, memory), _ = joined(parts)
    return (kept, np.sum(kept.diagnostics.log_likelihood), ensemble, memory), status


def _goes_in_pieces(task: Task, execution: Execution) -> bool:
    """One row has a program of its own, which fills no buffer: it is what a stream sends."""
    if execution.replicates is not None or execution.chunk_size or under_transformation():
        return False
    return len(task.intervals.end) > 1 or bool(execution.progress or execution.checkpoint)


def filter_record(
    problem: Problem,
    state: FilterState | None,
    keeper: Keeper,
    execution: Execution,
    kind: type[Made],
) -> Made:
    setting, timeline, layout = problem.setting, problem.timeline, problem.layout
    start, intervals = read_start(layout, setting.filter.members, state), timeline.intervals
    execution.check_stacked("observations", problem.record)
    execution.check_stacked("start.ensemble", start.ensemble)
    task = Task(setting, keeper, execution.key, intervals, problem.record, start)
    in_pieces = _goes_in_pieces(task, execution)

    def work() -> tuple[Results, Status]:
        if in_pieces:
            return _in_pieces(task, execution)
        return execution.run(_whole, *task[:2], *task[3:], described=lambda: _settings(task))

    results, status, sentences = execution.watch(setting.model, timeline, work)
    kept, likelihood, ensemble, memory = results
    rows = start.done + np.int32(len(intervals.end))
    if in_pieces:  # a single run's results are JAX's arrays, however it was run
        kept, likelihood = jax.device_put((kept, likelihood))
        ensemble = jnp.asarray(ensemble)
    state = assembled(
        FilterState, ensemble=layout.unflatten(ensemble), rows=rows, moment=timeline.last,
        memory=memory, names=problem.names, layout=layout,
    )  # fmt: skip
    return run_of(
        layout, kept, status, state, intervals.end, kind, log_likelihood=likelihood,
        dates=timeline.labels, names=problem.names, cautions=(*problem.cautions, *sentences),
    )  # fmt: skip
