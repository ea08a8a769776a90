"""Estimate the mean-field filter to a wanted accuracy, by multilevel Monte Carlo."""

import dataclasses
import math
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from ...base.checks import check_count, check_scalar
from ...base.storage import PathLike
from ...base.types import Numbers, PyTree, UserFunction
from ...base.warnings import StudyWarning
from ...execution.callbacks import is_external, monitoring
from ...execution.options import RunOptions
from ...filters.enkf import Filter
from ...models.model import Model
from ...numerics.draws import Key
from ...records.dates import TimeUnit
from ...records.tables.reports import Reports
from ..trust import COUPLED
from .allocation import MOST_STEP_SHARE, STEP_SHARE, Allocation, PilotSurvey, Term, allocate
from .mean_field_result import MeanField
from .pilot import TIMING, Outputs, Pilot, Sampled, Sampler
from .problem import Coupled, check_resizable, read_coupled
from .study_result import is_lost

_ROUNDING_SHARE = 0.5  # of the RMSE
_MARGIN = 1.2  # on a best that was itself estimated, so that asking for it succeeds
_WORTH_TIMING = 10**9  # member-steps, times the dimension
_PATIENCE = 600.0  # seconds
_UNITS = (("years", 31_557_600), ("days", 86_400), ("hours", 3600), ("minutes", 60))
_ROUNDS = 4
_OVERRUN = 1.2  # of the budget, beyond which the pilot has misjudged a variance
_FEW = 16  # samples, below which the pilot's help to estimate a variance
_MISSED = 1.15  # times the RMSE that was asked for


def _rounded_up(value: float) -> str:
    unit = 10.0 ** (math.floor(math.log10(value)) - 1)
    return f"{math.ceil(value / unit) * unit:.2g}"


def duration(seconds: float) -> str:
    name, length = next((unit for unit in _UNITS if seconds >= 2 * unit[1]), _UNITS[-1])
    return f"{float(f'{seconds / length:.2g}'):,.0f} {name}"


class Limits:
    """Judges the wanted `rmse` each time that the pilot has learnt more."""

    def __init__(self, sampler: Sampler, rmse: float) -> None:
        self._sampler, self._rmse = sampler, rmse
        self._announced = _PATIENCE / 4

    def check(self, survey: PilotSurvey, magnitude: float, *, final: bool) -> None:
        """Refuse or announce. The record's own step is blamed only once it has been measured."""
        ladder, precision = self._sampler.ladder, jax.dtypes.canonicalize_dtype(float)
        whole = survey.extended(ladder.deepest)
        levels = range(whole.lowest, whole.finest + 1)
        by_step = np.array([whole.step_bias(level) for level in levels]) / MOST_STEP_SHARE
        # Each step rounds by about eps / 4, and these errors add up like a random walk.
        roundings = 4 + np.sqrt(whole.work[whole.lowest :]) / 4
        by_rounding = np.finfo(precision).eps * magnitude * roundings / _ROUNDING_SHARE
        best = np.maximum(by_step, by_rounding).min()
        if self._rmse >= best:
            self._announce(whole)
        elif best > by_step[-1]:
            remedy = "Subtract a constant from the state"
            remedy += ', use float64 (jax.config.update("jax_enable_x64", True))' * (
                precision != np.float64
            )
            raise self._refusal(f"rounding in {precision}", best, remedy)
        elif not self._sampler.problem.model.is_continuous:
            raise self._refusal("the most substeps that can be counted", best, "Use `RK4`")
        elif final:
            cause = f"the record's own step of {ladder.step(ladder.deepest):.3g}"
            raise self._refusal(cause, best, "Give a record on finer `times`")

    def _refusal(self, cause: str, best: float, remedy: str) -> ValueError:
        return ValueError(
            f"`rmse` is {self._rmse:g}, but the best that can be had with {cause} is about "
            f"{_rounded_up(_MARGIN * best)}. {remedy}, or ask for that."
        )

    def _announce(self, survey: PilotSurvey) -> None:
        sampler = self._sampler
        cost = allocate(survey, self._rmse, sampler.cost).cost
        model = sampler.problem.model
        if cost * model.dimension > _WORTH_TIMING and not (sampler.is_timed or is_external(model)):
            self._time(survey)
        if (seconds := cost * sampler.pace) > 4 * self._announced:
            self._announced = seconds
            warnings.warn(
                f"An `rmse` of {self._rmse:g} will take about {duration(seconds)} here, for "
                f"{cost:.2g} member-steps. Twice that `rmse` takes a quarter of the time. With "
                "`checkpoint=`, a run that is stopped can resume.",
                StudyWarning,
                stacklevel=5,
            )

    def _time(self, survey: PilotSurvey) -> None:
        """The pilot's batches are too short to time. Every process runs this one alike."""
        level = survey.lowest
        each = survey.work[level] * survey.members * self._sampler.problem.model.dimension
        count = int(np.clip(_WORTH_TIMING / 100 / each, 2, 2**16))
        self._sampler.level(TIMING, level, False, survey.members, count)


class Sum(NamedTuple):
    """An estimate, its variance, and the terms that were sampled for it."""

    value: Outputs
    variance: Outputs
    allocation: Allocation
    doubts: tuple[str, ...]
    survey: PilotSurvey


def _variances(term: Term, sampled: Sampled, pilot: Sampled) -> Outputs:
    """For one member. A sample's falls as its size grows, so different sizes may be pooled."""
    own = sampled.variances(sampled.terms)
    if sampled.count >= _FEW:
        return own
    theirs = pilot.variances(pilot.terms if term.paired else pilot.values)
    weights = len(sampled.counts) - 1, len(pilot.counts) - 1
    return np.average([own, theirs], axis=0, weights=weights)


def _top_up(
    sampler: Sampler, stage: str, allocation: Allocation, found: dict[int, Sampled]
) -> Term | None:
    """Add the samples that are missing. Stop at a term of which one breaks down, and give it."""
    for level, paired, members, samples, _ in allocation.terms:
        earlier = found.get(level)
        if (missing := samples - (earlier.count if earlier else 0)) > 0:
            found[level] = sampler.level(stage, level, paired, members, missing).pooled(earlier)
            if not found[level].ok:
                return allocation.terms[level - allocation.terms[0].level]
    return None


def _corrected(survey: PilotSurvey, found: dict[int, Sampled]) -> PilotSurvey:
    """By the finest difference that was sampled well, with ensembles larger than the pilot's."""
    for level in sorted(found)[:0:-1]:
        sampled, squares = found[level], found[level].squared_mean()
        if sampled.count >= _FEW / 2 and sampled.members > survey.members and not is_lost(squares):
            variances = [each.variance(each.values) for each in found.values()]
            weights = [len(each.counts) - 1 for each in found.values()]
            return survey.corrected(
                level, squares[0] ** 0.5, np.average(variances, weights=weights)
            )
    return survey


def _total(
    survey: PilotSurvey, allocation: Allocation, found: dict[int, Sampled], variances: np.ndarray
) -> Sum:
    terms = tuple(term._replace(samples=found[term.level].count) for term in allocation.terms)
    members = np.array([term.members * term.samples for term in terms], float)
    return Sum(
        np.sum([sampled.mean for sampled in found.values()], axis=0),
        np.sum(variances / members[:, None, None], axis=0),
        allocation._replace(terms=terms),
        found[terms[-1].level].measured.doubts(),
        _corrected(survey, found),
    )


def summed(sampler: Sampler, pilot: Pilot, rmse: float, lowest: int = 0) -> Sum:
    """A sample that broke down is never left out: the whole sum starts again on a finer level."""
    survey = pilot.survey()
    survey = dataclasses.replace(survey, lowest=max(lowest, survey.lowest))
    allocation, found, attempt = allocate(survey, rmse, sampler.cost), {}, 1
    while True:
        if broken := _top_up(sampler, f"round-{attempt}-from-{lowest}", allocation, found):
            if (finer := broken.level + (not broken.paired)) > survey.finest:
                raise pilot.breakdown(found[broken.level], broken.level)
            return summed(sampler, pilot, rmse, finer)
        variances = np.array(
            [_variances(t, found[t.level], pilot.levels[t.level]) for t in allocation.terms]
        )
        total = _total(survey, allocation, found, variances)
        if attempt == _ROUNDS or total.variance[1:].mean() <= _OVERRUN * allocation.budget:
            return total
        allocation, attempt = allocation.recounted(variances[:, 1:].mean(axis=(1, 2))), attempt + 1


def _doubts(problem: Coupled, survey: PilotSurvey, total: Sum, rmse: float) -> Iterator[str]:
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
    sampler: Sampler, survey: PilotSurvey, total: Sum, rmse: float, cautions: tuple[str, ...]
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
    times: Numbers | Reports,
    observations: Numbers | None = None,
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
            `Reports` may take the place of these and of `observations`.
        observations: One record, `(len(times), p)`.
        rmse: The root-mean-square error to reach, over components and the outputs after the first.
        key: A JAX key.
        quantity: A function of `(t, x)` whose ensemble average is wanted; by default `x`.
        every: The outputs are `times[::every]`. With `Increments` no level is coarser than they
            are, so a large power of two saves most.
        inputs: A pytree, frame or `Dataset` with a row for each time, as for `assimilate`.
        time_unit: With dates, the length of one unit of the model's time.
        chunk_size: How many samples are computed together. It changes no result.
        progress: Whether to show a bar for each level. By default, shown after 2 s in a terminal or
            notebook.
        checkpoint: A folder for finished chunks, from which the same call resumes.

    Returns:
        The estimate `.value` at each output time, with its `.stderr`, its biases and its `.cost`.

    Raises:
        ValueError: If the record's step or the precision cannot give `rmse`, with their best.
        BreakdownError: If samples break down on every level.

    Warns:
        StudyWarning: Before a run of over ten minutes, and for each of the result's `warnings`.

    Example:
        >>> model, key = jk.systems.ornstein_uhlenbeck(continuous=False), jax.random.key(0)
        >>> times, record = [0.0, 0.5, 1.0], [[0.9], [np.nan], [1.1]]
        >>> jk.mean_field(model, jk.EnKF(8), times, record, rmse=0.2, key=key).value.shape
        (3, 1)
    """
    check_scalar("rmse", rmse)
    check_count("every", every)
    problem = read_coupled(
        model, filter, times, observations, quantity,
        inputs=inputs, time_unit=time_unit, every=int(every),
    )  # fmt: skip
    if problem.record is None or problem.record.ndim != 2:
        raise ValueError(
            "`observations` must be one record, of shape (len(times), p), since the mean field "
            "depends on it. `simulate` makes one."
        )
    check_resizable(model, "the mean field needs ensembles of several sizes")
    sampler = Sampler(problem, RunOptions(key, None, chunk_size, progress, checkpoint))
    with monitoring((model, quantity)) as monitor:
        pilot = _surveyed(sampler, float(rmse))
        total = summed(sampler, pilot, float(rmse))
        cautions = monitor.warnings(total.value)
    return _result(sampler, pilot.survey(), total, float(rmse), cautions)._announced()
