"""Estimate the mean-field filter to a wanted accuracy, by multilevel Monte Carlo."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ....base.checks import check_count, check_scalar
from ....base.storage import PathLike
from ....base.types import Numbers, PyTree, UserFunction
from ....filters.enkf import Filter
from ....models.model import Model
from ....numerics.draws import Key
from ....records.dates import TimeUnit
from ....replicates.watch import watching
from ... import trust
from ..coupled.problem import Coupled, Record, check_resizable, read_coupled
from ..doubts import COUPLED
from .limits import Limits
from .pilot import Pilot
from .plan import STEP_SHARE, Survey
from .result import MeanField
from .sampler import Options, Sampler
from .summation import Sum, summed

_MISSED = 1.15  # times the RMSE that was asked for


def _doubts(problem: Coupled, survey: Survey, total: Sum, rmse: float) -> Iterator[str]:
    allocation, step = total.allocation, problem.ladder.step(survey.finest)
    if survey.gap_variance[-1] > COUPLED * survey.variance[-1]:
        yield (
            f"No level's coupling holds, down to a step of {step:.3g}, as happens under chaos. "
            "Levels then save little or nothing, and the step's bias is known only roughly. "
            "Observe more, or shorten the record."
        )
    if allocation.step_bias > STEP_SHARE * rmse:
        yield (
            f"The record's own step of {step:.3g} was reached, and leaves a bias of about "
            f"{allocation.step_bias:.2g}. That is over half of `rmse`. Give a record on finer "
            "`times`, or ask for less."
        )
    sampling = math.sqrt(total.variance[1:].mean())
    if (error := math.hypot(sampling, allocation.step_bias, allocation.size_bias)) > _MISSED * rmse:
        yield (
            f"The error is about {error:.2g}, which misses `rmse`. Each batch of samples showed a "
            "larger variance than the last, so the tails are heavy: start from more `substeps`, or "
            "choose a bounded `quantity`."
        )


def _result(
    sampler: Sampler, survey: Survey, total: Sum, rmse: float, cautions: tuple[str, ...]
) -> MeanField:
    problem, terms = sampler.problem, total.allocation.terms
    outputs, labels = problem.ladder.outputs, problem.timeline.labels
    return MeanField(
        ok=np.array(True),
        flat_value=total.value,
        flat_stderr=np.sqrt(total.variance),
        layout=problem.quantity.layout,
        times=np.asarray(problem.timeline.intervals.end)[outputs],
        dates=None if labels is None else labels[outputs],
        steps=np.array([problem.ladder.step(term.level) for term in terms]),
        members=np.array([term.members for term in terms]),
        samples=np.array([term.samples for term in terms]),
        rmse=rmse,
        step_bias=total.allocation.step_bias,
        size_bias=total.allocation.size_bias,
        cost=float(sampler.cost),
        plain_cost=total.survey.plain_cost(rmse),
        filter_name=problem.filter.name,
        cautions=(
            *problem.cautions, *_doubts(problem, survey, total, rmse), *total.doubts, *cautions
        ),
    )  # fmt: skip


def _surveyed(sampler: Sampler, rmse: float) -> Pilot:
    """The pilot may itself take long, so the limits are judged at each of its steps."""
    pilot, limits = Pilot(sampler), Limits(sampler, rmse)
    while True:
        limits.check(pilot.survey(), pilot.magnitude(), final=False)
        if not pilot.improve(rmse):
            limits.check(pilot.survey(), pilot.magnitude(), final=True)
            return pilot


def mean_field(
    model: Model,
    filter: Filter,
    times: Numbers,
    observations: Numbers,
    *,
    rmse: float,
    key: Key,
    quantity: UserFunction | None = None,
    every: int = 1,
    inputs: PyTree = None,
    time_unit: TimeUnit | None = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
    checkpoint: PathLike | None = None,
) -> MeanField:
    """What a filter would give with infinitely many members and no step error.

    It is a reference value for the filter, and no better estimate of the state: unless the model
    is linear and Gaussian, the mean-field filter is not Bayes' filter.

    Args:
        model: Its dynamics are an `SDE`, whose own step is the coarsest that is tried.
        filter: The filter. Its size matters only for a state of several variables, where the
            smallest ensembles have that many members, up to twice the dimension plus 10.
        times: Strictly increasing numbers or dates. With `Increments`, the finest level.
        observations: One record, `(len(times), p)`.
        rmse: The root-mean-square error to reach, over components and the outputs after the first.
        key: A JAX key.
        quantity: A function of `(t, x)` whose ensemble average is wanted; by default `x`.
        every: The outputs are `times[::every]`. With `Increments` no level is coarser than they
            are, so a large power of two saves most.
        inputs: A pytree, frame or `Dataset` with a row for each time, as for `assimilate`.
        time_unit: With dates, the length of one unit of the model's time.
        chunk_size: How many samples make one piece of work. It changes no result.
        progress: Whether to show a bar for each level. By default, only to a person who is waiting.
        checkpoint: A folder for finished chunks, from which the same call resumes.

    Raises:
        ValueError: If the record's step or the precision cannot give `rmse`, with their best.
        BreakdownError: If samples break down on every level.

    Warns:
        StudyWarning: Before a run of over ten minutes, and for each of the result's `warnings`.
    """
    check_scalar("rmse", rmse)
    check_count("every", every)
    given = Record(times, observations, inputs, time_unit)
    problem = read_coupled(model, filter, given, quantity, every=int(every))
    if problem.record is None or problem.record.ndim != 2:
        raise ValueError(
            "`observations` must be one record, of shape (len(times), p), since the mean field "
            "depends on it. `simulate` makes one."
        )
    check_resizable(model, "the mean field needs ensembles of several sizes")
    folder = None if checkpoint is None else Path(checkpoint)
    sampler = Sampler(problem, key, Options(chunk_size, progress, folder))
    with watching((model, quantity)) as watch:
        pilot = _surveyed(sampler, float(rmse))
        total = summed(sampler, pilot, float(rmse))
        cautions = watch.warnings(total.value)
    return trust.announced(_result(sampler, pilot.survey(), total, float(rmse), cautions))
