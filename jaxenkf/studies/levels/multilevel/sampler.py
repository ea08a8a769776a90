"""Independent batches of coupled samples, and what they have cost."""

import dataclasses
import time
import zlib
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ....base.faults import Status
from ....numerics.draws import Key
from ....replicates.runner import Batch
from ...estimates import group_sums
from .. import statistics
from ..coupled.problem import Coupled
from ..coupled.sampling import Job, Measured, across_halves, across_steps, sample
from ..statistics import Counts, Sums, Tries
from .result import MeanField

PILOT, TIMING = "pilot", "timing"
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
        return self.members * statistics.variance_between(of, self.counts)

    def variance(self, of: Sums) -> float:
        return float(self.variances(of)[self.shared].mean())

    def squared_mean(self) -> Tries:
        products = statistics.inner_products(self.terms[:, self.shared])
        return statistics.squared_mean(products, self.counts)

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


class Options(NamedTuple):
    """How batches are run. None of this changes a result."""

    chunk_size: int | None
    progress: bool | None
    checkpoint: Path | None


class Sampler:
    """Each batch has a name, which gives it its own noise and its own checkpoint folder."""

    def __init__(self, problem: Coupled, key: Key, options: Options) -> None:
        self.problem, self.ladder = problem, problem.ladder
        self._key, self._options = key, options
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

    def _batch(self, name: str, count: int) -> Batch:
        chunk_size, progress, folder = self._options
        if name.startswith(TIMING):  # from a checkpoint it would take no time
            return Batch(count, chunk_size, progress=False)
        if progress and name.startswith(PILOT):
            progress = None
        saved = self.problem.checkpoint(folder and folder / name, MeanField.kind, self._key)
        return Batch(count, chunk_size, progress, saved)

    def _run(self, name: str, job: Job, count: int, levels: list[int]) -> Sampled:
        batch, members = self._batch(name, count), job.setting.filter.members
        start, label = time.perf_counter(), np.array(zlib.crc32(name.encode()), np.uint32)
        measured, (values, terms) = sample(job, self._key, batch, label)
        self.cost += (cost := sum(map(self.ladder.work, levels)) * members * count)
        paces, stage = self._paces, TIMING if name.startswith(TIMING) else PILOT
        paces[stage] = min(paces.get(stage, np.inf), (time.perf_counter() - start) / cost)
        counts, shared = group_sums(np.ones(count)), self.ladder.reaches(levels[0])
        return Sampled(
            members, counts, np.asarray(values)[:, 0], np.asarray(terms)[:, 0], shared, measured
        )
