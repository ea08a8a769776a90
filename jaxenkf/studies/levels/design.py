"""A level study that is ready to run, and how its samples become a result."""

import dataclasses
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

from ...base.checks import check_count
from ...base.types import AnyArray
from ...replicates.footprint import cores
from ...replicates.runner import Batch
from ...replicates.watch import watching
from ...runs.problem import Execution
from .. import trust
from ..estimates import group_sums
from ..sampling import Sampling
from . import doubts, statistics
from .coupled.problem import Coupled
from .coupled.sampling import Job, Measured, Summed, across_halves, across_steps, check_job, sample
from .study_result import LevelStudy

_VALUES_PER_SECOND = 2e7  # that a core takes through one step of a small model


@np.errstate(all="ignore")
def _coupling(measured: Measured, sums: Summed, simulated: bool) -> np.ndarray:
    """The difference's variance over one run's.

    Where records vary, most of a run's variance is theirs. A member's distance from its twin is
    then set against the distance between two unrelated members.
    """
    ok = np.asarray(measured.ok)
    if simulated:
        distance, spread = (np.where(ok, x, 0).sum(0) for x in (measured.distance, measured.spread))
        return distance / (2 * spread)

    def variances(of: AnyArray) -> list[float]:
        pairs = zip(np.asarray(of).swapaxes(0, 1), group_sums(ok).T, strict=True)
        return [statistics.variance_between(each[:, 1:], counts).mean() for each, counts in pairs]

    return np.divide(variances(sums.differences), variances(sums.values))


@dataclasses.dataclass(frozen=True)
class Design:
    """Which differences a study takes, and from how many samples."""

    problem: Coupled
    levels: int
    sizes: list[int]
    sampling: Sampling

    def __post_init__(self) -> None:
        check_count("replicates", self.sampling.replicates, 4)
        if self.problem.record is not None:
            execution = Execution(self.sampling.key, self.sampling.replicates)
            execution.check_stacked("observations", self.problem.record)

    def _jobs(self) -> Iterator[tuple[str, Job]]:
        """Each has a program of its own, so that a large size does not slow the small ones."""
        problem, levels = self.problem, self.levels
        if levels:
            yield "steps", across_steps(problem, levels, runs=levels + 1, active=levels + 1)
        for size in self.sizes:
            yield f"members-{size}", across_halves(problem, 0, size, levels)

    def _batch(self, name: str) -> Batch:
        sampling = self.sampling
        folder = None if sampling.checkpoint is None else Path(sampling.checkpoint) / name
        saved = self.problem.checkpoint(folder, LevelStudy.kind, sampling.key)
        return Batch(sampling.replicates, sampling.chunk_size, sampling.progress, saved)

    def seconds(self) -> float:
        """About how long `run` would take. It raises what `run` would raise before compiling."""
        for _, job in self._jobs():
            check_job(job, self.sampling.key, Batch(self.sampling.replicates))
        problem, work = self.problem, self.problem.ladder.work
        steps = 2 * (work(self.levels) * problem.filter.members + work(0) * sum(self.sizes))
        values = self.sampling.replicates * steps * problem.model.dimension
        return values / (_VALUES_PER_SECOND * cores() * jax.process_count())

    def run(self) -> LevelStudy:
        with watching((self.problem.model, self.problem.quantity.function)) as watch:
            found = [
                sample(job, self.sampling.key, self._batch(name)) for name, job in self._jobs()
            ]
            cautions = watch.warnings(found)
        measured, sums = jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), *found)
        return self._assemble(measured, sums, cautions)

    def _cautions(self, measured: Measured) -> Iterator[str]:
        problem = self.problem
        yield from problem.cautions
        fewest = min([problem.filter.members, *(size // 2 for size in self.sizes)])
        yield from trust.few_members(problem.model, problem.resized(fewest).filter)
        if self.sizes and getattr(problem.filter.analysis, "rotate", False):
            yield doubts.mixed_members()
        yield from measured.doubts()

    def _assemble(self, measured: Measured, sums: Summed, cautions: tuple[str, ...]) -> LevelStudy:
        problem, ladder, levels = self.problem, self.problem.ladder, self.levels
        ok, epsilon = np.asarray(measured.ok), float(np.finfo(measured.square.dtype).eps)
        magnitude = np.median(measured.magnitude[ok]) if ok.any() else 0.0
        differences = np.asarray(sums.differences).swapaxes(0, 1)[:, :, 1:]
        return LevelStudy(
            steps=np.array([ladder.step(level) for level in range(levels, 0, -1)], float),
            sizes=np.array(self.sizes, int),
            ok=ok,
            squares=np.asarray(measured.square),
            distances=np.asarray(measured.distance),
            spread=np.asarray(measured.last_spread),
            products=np.stack([statistics.inner_products(each) for each in differences]),
            coupling=_coupling(measured, sums, problem.record is None)[:levels],
            # Each step rounds by about eps / 4, and these errors add up like a random walk.
            rounding=np.array(ladder.work(levels) * (epsilon / 4) ** 2 * magnitude),
            epsilon=epsilon,
            coarsest_step=ladder.step(0),
            filter_name=problem.filter.name,
            members=int(problem.filter.members),
            simulated=problem.record is None,
            cautions=(*self._cautions(measured), *cautions),
        )
