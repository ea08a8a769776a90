"""From a problem to a `Run`."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np

from ...base.faults import Status
from ...base.parts import assembled
from ...base.storage import PathLike
from ...base.traces import under_transformation
from ...base.types import AnyArray, Index, PyTree
from ...filters.cycle import Cycle
from ...filters.iterative.ienks import IEnKS
from ...numerics.draws import Draws, check_key, draws_from
from ...replicates.checkpoint import Checkpoint, Store, key_in_words
from ...replicates.identity.computation import identify
from ...replicates.outcome import Outcome
from ...replicates.progress import progress_bar
from ...replicates.watch import is_external
from ..driver import Carry, drive, rows_of
from ..health import fixed_factors
from ..problem import Execution, Problem
from ..state import FilterState
from .journal import Journal
from .keeping import Keeper, Kept, Made, run_of
from .pieces import Piece, Task, joined, pieces
from .starts import read_start, resume

Results = tuple[Kept, AnyArray, AnyArray, PyTree]
"""What was kept of the rows, their log-likelihood, and the last ensemble and memory."""


def scan_rows(task: Task, draws: Draws, index: Index | None) -> tuple[Cycle, Carry, Kept]:
    """The whole record as one scan, for replicate `index`."""
    setting, keeper, _, intervals, record, start = task
    cycle = Cycle(setting)
    record = jnp.full((len(intervals.end), cycle.size), jnp.nan) if record is None else record
    rows = rows_of(cycle, intervals, record, index, start.done)
    carry = resume(cycle, draws, intervals, start, index)
    carry = carry._replace(past=keeper.past(carry.ensemble))
    return cycle, *drive(cycle, draws, carry, rows, keeper.keep)


def _whole(task: Task, draws: Draws, index: Index | None) -> Outcome:
    _, last, kept = scan_rows(task, draws, index)
    likelihood = jnp.sum(kept.diagnostics.log_likelihood)
    return Outcome(((kept, likelihood, last.ensemble, last.memory), last.status))


def _as_one_piece(task: Task) -> Piece:
    _, last, kept = scan_rows(task, draws_from(task.key).replicate(0), None)
    return Piece(kept, last, len(task.intervals.end))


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


def in_pieces(task: Task, execution: Execution) -> Piece:
    """All the rows of a single run, or those up to a breakdown that is to be thrown."""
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
    return joined(parts)


def goes_in_pieces(task: Task, execution: Execution) -> bool:
    """One row has a program of its own, which fills no buffer: it is what a stream sends."""
    if execution.replicates is not None or execution.chunk_size or under_transformation():
        return False
    return len(task.intervals.end) > 1 or bool(execution.progress or execution.checkpoint)


def task_of(problem: Problem, keeper: Keeper, execution: Execution) -> Task:
    start, intervals = read_start(problem), problem.timeline.intervals
    execution.check_stacked("observations", problem.record)
    execution.check_stacked("start.ensemble", start.ensemble)
    return Task(problem.setting, keeper, execution.key, intervals, problem.record, start)


def state_after(
    problem: Problem, ensemble: AnyArray, rows: AnyArray, memory: PyTree
) -> FilterState:
    return assembled(
        FilterState, ensemble=problem.layout.unflatten(ensemble), rows=rows,
        moment=problem.timeline.last, memory=problem.handed_on(memory), names=problem.names,
        layout=problem.layout,
    )  # fmt: skip


def filter_record(problem: Problem, keeper: Keeper, execution: Execution, kind: type[Made]) -> Made:
    task, timeline, layout = task_of(problem, keeper, execution), problem.timeline, problem.layout
    model, filter = task.setting.model, task.setting.filter

    def work() -> tuple[Results, Status]:
        if not goes_in_pieces(task, execution):
            return execution.run(_whole, task, described=lambda: _settings(task))
        kept, last, _ = in_pieces(task, execution)
        # A single run's results are JAX's arrays, however it was run.
        results = jax.device_put((kept, np.sum(kept.diagnostics.log_likelihood)))
        return (*results, jnp.asarray(last.ensemble), last.memory), last.status

    results, status, sentences = execution.watch(
        model, timeline, work, can_redraw=not isinstance(filter, IEnKS)
    )
    kept, likelihood, ensemble, memory = results
    rows = task.start.done + np.int32(len(timeline.intervals.end))
    return run_of(
        layout, kept, status, state_after(problem, ensemble, rows, memory), timeline.intervals.end,
        kind, log_likelihood=likelihood, dates=timeline.labels, names=problem.names,
        cautions=(*problem.cautions, *sentences), _fixed_factors=fixed_factors(filter, layout),
    )  # fmt: skip
