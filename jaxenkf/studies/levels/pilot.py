"""Batches of coupled samples, and the small ones from which a multilevel run is planned."""

import dataclasses
import math
import time
import zlib

import numpy as np
from jaxtyping import Bool, Float

from ...base.errors import BreakdownError, Status, explain
from ...execution.options import RunOptions
from ...execution.replicates import run_replicates
from ...models import systems
from ...models.functions import Linear
from ..estimates import group_sums
from .allocation import STEP_SHARE, PilotSurvey
from .mean_field_result import MeanField
from .problem import Coupled
from .sampling import Job, Measured, across_halves, across_steps, sampling
from .study_result import (
    Counts,
    Sums,
    Tries,
    inner_products,
    squared_mean,
    stderr_of,
    variance_between,
)

PILOT, TIMING = "pilot", "timing"
_MEMBERS = _SAMPLES = 16
_LEVELS = 3  # differences before anything is decided
_UNSTABLE = 100  # times the members' squared length, from one level to the next
_MOST_BROKEN = 12  # levels on which runs may break down, before shorter steps are no remedy
_SPARE_MEMBERS = 5  # beyond the dimension, for an inverse covariance to have a variance
_UNDECIDED = 0.7  # of the RMSE: a bias that may be this large, or small enough, is sampled more

Outputs = Float[np.ndarray, "outputs q"]


@dataclasses.dataclass(frozen=True)
class Sampled:
    """Sums over groups of samples, each from an ensemble of `members`.

    Attributes:
        values: Of the finer run.
        terms: Of the difference, or of the run itself if it ran alone.
        shared: Which outputs, after the first, both runs reach.
        measured: What else each sample of the latest batch showed.
    """

    members: int
    counts: Counts
    values: Sums
    terms: Sums
    shared: Bool[np.ndarray, " outputs"]
    measured: Measured

    @property
    def count(self) -> int:
        return int(self.counts.sum())

    @property
    def ok(self) -> bool:
        return bool(self.measured.ok.all())

    @property
    def mean(self) -> Outputs:
        return self.terms.sum(axis=0) / self.count

    def variances(self, of: Sums) -> Outputs:
        """For one member: a sample's, times its size."""
        return self.members * variance_between(of, self.counts)

    def variance(self, of: Sums) -> float:
        return float(self.variances(of)[self.shared].mean())

    def squared_mean(self) -> Tries:
        products = inner_products(self.terms[:, self.shared])
        return squared_mean(products, self.counts)

    def pooled(self, earlier: "Sampled | None") -> "Sampled":
        if earlier is None:
            return self
        joined = {
            name: np.concatenate([getattr(earlier, name), getattr(self, name)])
            for name in ("counts", "values", "terms")
        }
        return dataclasses.replace(self, **joined)

    def breakdown(self) -> Status:
        """Of the first sample that broke down."""
        first = int(np.argmin(self.measured.ok[:, 0]))
        return Status(*(field[first, 0] for field in self.measured.status))


class Sampler:
    """Each batch has a name, which gives it its own noise and its own checkpoint folder."""

    def __init__(self, problem: Coupled, options: RunOptions) -> None:
        self.problem, self.ladder = problem, problem.ladder
        self._options = options
        self.cost, self._paces = 0.0, {}

    @property
    def is_timed(self) -> bool:
        return TIMING in self._paces

    @property
    def pace(self) -> float:
        """Seconds for a member-step: in the batch run to time it, or else in the quickest."""
        return self._paces[TIMING if self.is_timed else PILOT]

    def level(self, stage: str, level: int, paired: bool, members: int, count: int) -> Sampled:
        """The filter on a level or, if `paired`, its difference from the one below."""
        name = f"{stage}-{'pair' if paired else 'run'}-{level}-members-{members}"
        job = across_steps(self.problem.resized(members), level, runs=2, active=1 + paired)
        return self._run(name, job, count, [level - 1, level] if paired else [level])

    def halves(self, level: int, members: int, count: int) -> Sampled:
        job = across_halves(self.problem, level, members)
        return self._run(f"{PILOT}-halves-{level}", job, count, [level, level])

    def _batch(self, name: str, count: int) -> RunOptions:
        options = dataclasses.replace(self._options.within(name), replicates=count)
        if name.startswith(TIMING):  # from a checkpoint it would take no time
            return dataclasses.replace(options, progress=False, checkpoint=None)
        if options.progress and name.startswith(PILOT):
            return dataclasses.replace(options, progress=None)
        return options

    def _run(self, name: str, job: Job, count: int, levels: list[int]) -> Sampled:
        batch, members = self._batch(name, count), job.setting.filter.members
        start, label = time.perf_counter(), np.array(zlib.crc32(name.encode()), np.uint32)
        computation = sampling(self.problem, MeanField.kind, job, label)
        measured, (values, terms), _ = run_replicates(computation, batch)
        self.cost += (cost := sum(map(self.ladder.work, levels)) * members * count)
        paces, stage = self._paces, TIMING if name.startswith(TIMING) else PILOT
        paces[stage] = min(paces.get(stage, np.inf), (time.perf_counter() - start) / cost)
        counts, shared = group_sums(np.ones(count)), self.ladder.reaches(levels[0])
        return Sampled(
            members, counts, np.asarray(values)[:, 0], np.asarray(terms)[:, 0], shared, measured
        )


def _smallest(sampler: Sampler) -> int:
    """A filter's own size counts only as far as the state's dimension may call for it."""
    model, filter = sampler.problem.model, sampler.problem.filter
    return max(_MEMBERS, min(filter.members, 2 * (model.dimension + _SPARE_MEMBERS)))


def _order(sampler: Sampler) -> float:
    """On one record of increments, a gain that feels the data has a step error of order ½."""
    model = sampler.problem.model
    is_linear = isinstance(model.observation.g, Linear | systems.Identity)
    return 0.5 if model.is_continuous and not is_linear else 1.0


def _gap_range(sampled: Sampled) -> tuple[float, float, float]:
    """The size of the mean, with one standard error less and more."""
    squares = sampled.squared_mean()
    square, margin = max(squares[0], 0), stderr_of(squares)
    return math.sqrt(max(square - margin, 0)), math.sqrt(square), math.sqrt(square + margin)


def _is_unstable(coarse: Sampled, fine: Sampled) -> bool:
    """A step that is too long may explode without overflowing, and would mislead every plan."""
    smaller, larger = sorted(float(each.measured.magnitude.max()) for each in (coarse, fine))
    return larger > _UNSTABLE * smaller


class Pilot:
    """`levels` holds the coarsest run that works, and the differences above it."""

    def __init__(self, sampler: Sampler) -> None:
        self._sampler, self._deepest = sampler, sampler.ladder.deepest
        self.members, self._order = _smallest(sampler), _order(sampler)
        self.levels: dict[int, Sampled] = {}
        self._size_constants: dict[int, float] = {}
        self._start(0)
        self._deepen()

    @property
    def finest(self) -> int:
        return max(self.levels)

    def _sample(self, level: int, paired: bool, earlier: Sampled | None = None) -> Sampled:
        stage, count = PILOT, _SAMPLES
        if earlier is not None:
            stage, count = f"{PILOT}-{earlier.count}", 3 * earlier.count
        return self._sampler.level(stage, level, paired, self.members, count).pooled(earlier)

    def _start(self, level: int, broken: Sampled | None = None) -> None:
        """Give up the levels below this one, and any more on which a run breaks down."""
        while broken is None or level <= min(_MOST_BROKEN, self._deepest - 1):
            if (run := self._sample(level, paired=False)).ok:
                self.levels = {level: run}
                return
            level, broken = level + 1, run
        raise self.breakdown(broken, level)

    def breakdown(self, broken: Sampled, level: int) -> BreakdownError:
        ladder, status = self._sampler.ladder, broken.breakdown()
        cause = "`quantity` gave NaN or infinity. Make it finite wherever a member can be."
        if (
            status.fault and self._sampler.problem.model.is_continuous
        ):  # its rows are not the record's
            cause = explain(status, str).partition(": ")[2]
        elif status.fault:
            cause = explain(status, self._sampler.problem.timeline.label)
        return BreakdownError(
            f"Samples of {broken.members} members break down on every level that was tried, to a "
            f"step of about {ladder.step(min(level, self._deepest)):.3g}, and none may be left out "
            f"of the sum. {cause[0].upper()}{cause[1:]}"
        )

    def _keep(self, level: int, pair: Sampled) -> None:
        """Then add levels until there are enough to judge by."""
        if not pair.ok:
            self._start(level, pair)
        elif level < self._deepest and _is_unstable(self.levels[level - 1], pair):
            self._start(level)
        else:
            self.levels[level] = pair
        if len(self.levels) <= _LEVELS and self.finest < self._deepest:
            self._deepen()

    def _deepen(self) -> None:
        self._keep(self.finest + 1, self._sample(self.finest + 1, paired=True))

    def improve(self, rmse: float) -> bool:
        """Sample more where the bias is undecided, or add a level. False if neither is needed."""
        for level in sorted(self.levels)[1:][-2:]:
            weight = 2 ** (self._order * (level - self.finest))
            least, _, most = weight * np.array(_gap_range(self.levels[level]))
            if least <= STEP_SHARE * rmse and most > _UNDECIDED * rmse:
                self._keep(level, self._sample(level, True, self.levels[level]))
                return True
        if (
            self.finest == self._deepest
            or self.survey().step_bias(self.finest) <= STEP_SHARE * rmse
        ):
            return False
        self._deepen()
        return True

    def _size_constant(self, level: int) -> float:
        """An ensemble's halves have twice its bias, so they differ from it by its own."""
        if level not in self._size_constants:
            halves = self._sampler.halves(level, 2 * self.members, 2 * _SAMPLES)
            if not halves.ok and level == self.finest:
                raise self.breakdown(halves, level)
            self._size_constants[level] = (
                halves.members * _gap_range(halves)[2]
                if halves.ok
                else self._size_constant(level + 1)
            )
        return self._size_constants[level]

    def survey(self) -> PilotSurvey:
        ladder, first = self._sampler.ladder, min(self.levels)
        variance, gap, gap_variance = np.full((3, self.finest + 1), np.nan)
        for level, sampled in self.levels.items():
            variance[level] = sampled.variance(sampled.values)
            if level > first:  # only the last two gaps are sampled until they are known
                gap[level] = _gap_range(sampled)[1 if level >= self.finest - 1 else 2]
                gap_variance[level] = sampled.variance(sampled.terms)
        lowest = max(first, ladder.lowest)
        return PilotSurvey(
            np.array([ladder.work(level) for level in range(self.finest + 1)]),
            variance, gap, gap_variance, first, lowest, self._order, self.members,
            self._size_constant(lowest), any_step=not self._sampler.problem.model.is_continuous,
        )  # fmt: skip

    def magnitude(self) -> float:
        """The size of the numbers whose rounding reaches the quantity, the state's included."""
        sampled = self.levels[self.finest]
        own = np.mean((sampled.values.sum(axis=0) / sampled.count) ** 2)
        size, spread = sampled.measured.magnitude.mean(), sampled.measured.spread.mean()
        sensitivity = sampled.variance(sampled.values) / spread if spread > 0 else 0.0
        return math.sqrt(own + size * sensitivity)
