"""Estimate past states from later observations too."""

import jax.numpy as jnp
import numpy as np

from ..base.checks import check_count
from ..base.faults import Doubt, Fault, Status, combined, finite, unless
from ..base.parts import is_traced
from ..base.types import AnyArray, Index, Numbers, PyTree
from ..filters.analyses.precision import keeps_digits
from ..filters.cycle import Cycle
from ..filters.enkf import Filter
from ..filters.iterative.convergence import unconverged
from ..filters.iterative.ienks import IEnKS
from ..filters.model_noise import DeterministicNoise
from ..filters.schemes import OnePass
from ..filters.setting import Setting
from ..filters.stages import Diagnostics, Notes, Row
from ..models.model import Model
from ..numerics.draws import Draws, Key
from ..records.dates import TimeUnit
from ..records.times import Interval
from ..replicates.outcome import Outcome
from .driver import Carry, begin, from_prior, rows_of
from .health import ailments
from .problem import Execution, read_problem
from .results import Smoothed
from .smoothers.backward import smooth_backward
from .smoothers.iterated import smooth_iterated
from .smoothers.lagged import smooth_lagged
from .smoothers.revision import Revision
from .smoothers.tapered import smooth_tapered

_MOST_TAPERED = 20_000  # variables: each (d, d) matrix then takes 3 GB


def _revise(cycle: Cycle, draws: Draws, carry: Carry, rows: Row, lag: int | None) -> Revision:
    if isinstance(cycle.filter, IEnKS):
        return smooth_iterated(cycle, draws, carry, rows, cycle.filter.lag)
    if lag is not None:
        return smooth_lagged(cycle, draws, carry, rows, min(lag, len(rows.values)))
    if cycle.taper is None:
        return smooth_backward(cycle, draws, carry, rows)
    if (size := carry.ensemble.shape[1]) > _MOST_TAPERED:
        raise ValueError(
            f"With `localization` and no `lag`, `smooth` inverts a ({size}, {size}) matrix for "
            "each time. Give a `lag`, whose cost grows only linearly with the state."
        )
    return smooth_tapered(cycle, draws, carry, rows, cycle.taper)


def _smooth(
    setting: Setting,
    intervals: Interval,
    record: AnyArray,
    lag: int | None,
    draws: Draws,
    index: Index | None,
) -> Outcome:
    cycle = Cycle(setting)
    rows = rows_of(cycle, intervals, record, index)
    carry = begin(cycle, from_prior(cycle, draws, intervals), intervals)
    moments, (variance, diagnostics, notes), status = _revise(cycle, draws, carry, rows, lag)
    # A past that is pinned to a bound has lost its spread, but not to rounding.
    is_precise = cycle.flat.bounds is not None or keeps_digits(variance, moments[1])
    code = combined(unless(finite(moments), Fault.ANALYSIS), unless(is_precise, Doubt.PRECISION))
    status = status.noting(code)._replace(row=jnp.minimum(status.row, len(rows.values) - 1))
    notes = {name: notes[name] for name in ("rejected", "converged", "last_step") if name in notes}
    return Outcome(((moments, diagnostics, notes), status))


def _check_smoothable(model: Model, filter: Filter, lag: int | None) -> None:
    if lag is not None:
        check_count("lag", lag, 0)
    if isinstance(filter, IEnKS):
        if lag not in (None, filter.lag):
            raise ValueError(
                f"`lag` is {lag}, but this `IEnKS` smooths at its own lag of {filter.lag}. Leave "
                f"`lag` out, or use IEnKS({filter.members}, lag={lag})."
            )
    elif not isinstance(filter.scheme, OnePass):
        raise ValueError(
            f"`smooth` cannot tell what the `scheme` {type(filter.scheme).__name__} would do to "
            "earlier ensembles. Leave it out, or carry those in the state."
        )
    if isinstance(filter.model_noise, DeterministicNoise) and model.dynamics.is_noisy:
        raise ValueError(
            "`smooth` cannot use `DeterministicNoise`: it stretches the members in place of adding "
            "noise, so they overstate how the past determines the present. Use `SampledNoise`."
        )


def _health(diagnostics: Diagnostics, notes: Notes, status: Status) -> tuple[str, ...]:
    """What `assimilate` would say of the filter's run."""
    if is_traced((diagnostics, status)):
        return ()
    rejected = notes.get("rejected", np.zeros(np.shape(diagnostics.innovation), bool))
    ok = np.asarray(status.fault == 0)
    return (*ailments(diagnostics, rejected, ok), *unconverged(notes, ok))


def smooth(
    model: Model,
    filter: Filter,
    times: Numbers,
    observations: Numbers,
    *,
    key: Key,
    lag: int | None = None,
    inputs: PyTree = None,
    replicates: int | None = None,
    throw: bool = True,
    time_unit: TimeUnit | None = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
) -> Smoothed:
    """Estimate the state at each time from later observations too, localized if the filter is.

    Args:
        lag: How many later rows each estimate uses; it keeps that many ensembles. With `None`, all
            are used, in the backward (Rauch–Tung–Striebel) form, whose sampling error does not
            grow with the record. That keeps three ensembles for each time and, with localization,
            inverts a `(d, d)` matrix for each. An `IEnKS` smooths at its own `lag`.

    The other arguments are those of `assimilate`, whose run with the same key this revises.
    """
    problem = read_problem(model, filter, times, observations, time_unit, inputs=inputs)
    _check_smoothable(model, filter, lag)
    timeline, layout = problem.timeline, model.layout
    execution = Execution(key, replicates, throw, chunk_size, progress)
    execution.check_stacked("observations", problem.record)
    arguments = (problem.setting, timeline.intervals, problem.record, lag and int(lag))
    ((mean, spread), diagnostics, notes), status, sentences = execution.watch(
        model, timeline, lambda: execution.run(_smooth, *arguments)
    )
    cautions = (*problem.cautions, *sentences, *_health(diagnostics, notes, status))
    return Smoothed(
        layout.unflatten(mean), layout.unflatten_variances(spread), status.fault == 0,
        timeline.intervals.end, timeline.labels,
        layout=layout, doubts=status.doubts, cautions=cautions,
    )  # fmt: skip
