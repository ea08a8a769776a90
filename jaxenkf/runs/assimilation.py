"""Filter a record."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..base.checks import check_type
from ..base.faults import raise_on_fault
from ..filters.cycle import Cycle, Setting, Step
from ..filters.enkf import Filter
from ..models.model import Model
from ..numerics.draws import Draws, Key
from ..records.dates import TimeUnit
from ..records.times import Interval
from ..replicates.outcome import Outcome
from ..replicates.runner import run_one_or_many
from .driver import Row, begin, check_stacked, drive, from_prior, read_problem, rows_of
from .results import FilterState, Run


def _assimilate(
    setting: Setting,
    intervals: Interval,
    record: Any,
    start: Any,
    done: Any,
    save: Any,
    draws: Draws,
    index: Any,
) -> Outcome:
    cycle = Cycle(setting)
    rows = rows_of(cycle, intervals, record, index, done)
    ensemble = start[index] if start.ndim == 3 else start
    ensemble = jnp.where(done == 0, from_prior(cycle, draws, intervals), ensemble)

    def keep(row: Row, step: Step) -> Any:
        saved = None if save is None else save(row.interval.end, step.ensemble)
        return step.mean, step.variance, step.diagnostics, saved

    last, (mean, variance, diagnostics, saved) = drive(
        cycle, draws, begin(cycle, ensemble), rows, keep
    )
    return Outcome((mean, variance, diagnostics, jnp.sum(diagnostics.log_likelihood), saved, last))


def _starting_point(
    start: FilterState | None, shape: tuple[int, int], replicates: int | None
) -> tuple[Any, Any]:
    """An ensemble and a row count. A first run has a blank one, so that it shares a program."""
    if start is None:
        return np.broadcast_to(0.0, shape), np.int32(0)
    if jnp.shape(start.ensemble)[-2:] != shape:
        raise ValueError(
            f"`start` holds an ensemble of shape {jnp.shape(start.ensemble)}, but this filter and "
            f"model need {shape}. Go on with the same `members` and state dimension."
        )
    check_stacked("start.ensemble", start.ensemble, replicates)
    return start.ensemble, start.rows


def assimilate(
    model: Model,
    filter: Filter,
    times: Any,
    observations: Any,
    *,
    key: Key,
    replicates: int | None = None,
    start: FilterState | None = None,
    save: Callable[[Any, Any], Any] | None = None,
    throw: bool = True,
    time_unit: TimeUnit | None = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
) -> Run:
    """Estimate the state at each time from the observations up to that time.

    Args:
        model: The model. Its prior holds at `times[0]`.
        filter: An `EnKF`, or its `.limit()`.
        times: Strictly increasing numbers or dates.
        observations: A record `(len(times), p)`, with NaN for what was not observed: a list, an
            array, or a pandas or xarray object. Replicates may each have their own, stacked.
        key: A JAX key.
        replicates: How many runs with independent noise to stack, or `None` for one.
        start: An earlier run's `.state`, to go on to later `times`. With the same key, the two
            runs together equal an unbroken one.
        save: A function of `(t, ensemble)`, whose values are stacked in `.saved`.
        throw: Whether a single run that breaks down raises, rather than setting `ok`.
        time_unit: With dates, the length of one unit of the model's time, such as `"day"`.
        chunk_size: How many replicates make one piece of work. It changes no result.
        progress: Whether to show a bar. By default, only to a person who is waiting.

    Raises:
        BreakdownError: If a single run gives NaN or infinity, naming the time and the cause.
    """
    if start is not None:
        check_type("start", start, FilterState, "the `.state` of an earlier run")
    if save is not None and not callable(save):
        raise TypeError("`save` must be a function of (t, ensemble), or None.")
    problem = read_problem(model, filter, times, observations, time_unit, start and start.moment)
    timeline = problem.timeline
    check_stacked("observations", problem.record, replicates)
    ensemble, done = _starting_point(start, (filter.members, model.dimension), replicates)
    arguments = (problem.setting, timeline.intervals, problem.record, ensemble, done, save)
    *results, (ensemble, status) = run_one_or_many(
        _assimilate, arguments, key, replicates, chunk_size, progress
    )
    if throw and replicates is None:
        results, ensemble = raise_on_fault((results, ensemble), status, timeline.label)
    mean, variance, diagnostics, likelihood, saved = results
    state = FilterState(ensemble, done + np.int32(len(timeline.intervals.end)), timeline.last)
    return Run(
        mean, variance, status.fault == 0, timeline.intervals.end, timeline.labels,
        likelihood, diagnostics, state, saved, problem.names,
    )  # fmt: skip
