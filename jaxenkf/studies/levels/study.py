"""Measure weak and strong rates from coupled differences, with no reference."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import jax
import numpy as np

from ...base.checks import check_count
from ...base.storage import PathLike
from ...base.types import Numbers, PyTree, UserFunction
from ...filters.enkf import Filter
from ...models.model import Model
from ...models.outside.watch import watching
from ...numerics.draws import Key
from ...records.dates import TimeUnit
from ...replicates.runner import Batch
from ...runs.problem import Execution
from .. import trust
from ..estimates import group_sums
from . import doubts, statistics
from .coupled.problem import Coupled, Record, check_resizable, read_coupled
from .coupled.sampling import Job, Measured, Summed, across_halves, across_steps, sample
from .study_result import LevelStudy


def read_sizes(model: Model, members: Sequence[int] | None, levels: int) -> list[int]:
    """Largest first."""
    check_count("levels", levels, int(members is None))
    if members is None:
        return []
    if np.ndim(members) != 1 or len(members) == 0 or len(set(map(float, members))) < len(members):
        raise ValueError(f"`members` must be a list of different ensemble sizes, not {members!r}.")
    check_resizable(model, "`members` varies it")
    sizes = np.asarray(members).tolist()
    for size in sizes:
        check_count("members", size, 4)
        if size % 2:
            raise ValueError(f"`members` holds {size}, which has no two halves. Give even sizes.")
    return sorted(sizes, reverse=True)


def jobs_of(problem: Coupled, levels: int, sizes: list[int]) -> dict[str, Job]:
    """Each has a program of its own, so that a large size does not slow the small ones."""
    jobs = {f"members-{size}": across_halves(problem, 0, size, levels) for size in sizes}
    if not levels:
        return jobs
    return {"steps": across_steps(problem, levels, runs=levels + 1, active=levels + 1), **jobs}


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
    run, difference = (
        [
            statistics.variance_between(each[:, n, 1:], counts).mean()
            for n, counts in enumerate(group_sums(ok).T)
        ]
        for each in map(np.asarray, sums)
    )
    return np.divide(difference, run)


def _cautions(problem: Coupled, sizes: list[int], measured: Measured) -> Iterator[str]:
    yield from problem.cautions
    fewest = min([problem.filter.members, *(size // 2 for size in sizes)])
    yield from trust.few_members(problem.model, problem.resized(fewest).filter)
    if sizes and getattr(problem.filter.analysis, "rotate", False):
        yield doubts.mixed_members()
    yield from measured.doubts()


def _assemble(
    problem: Coupled, levels: int, sizes: list[int], found: list[tuple[Measured, Summed]],
    cautions: tuple[str, ...],
) -> LevelStudy:  # fmt: skip
    measured, sums = jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), *found)
    ladder, simulated = problem.ladder, problem.record is None
    epsilon = float(np.finfo(measured.square.dtype).eps)
    magnitude = np.median(measured.magnitude[measured.ok]) if measured.ok.any() else 0.0
    differences = sums.differences.swapaxes(0, 1)[:, :, 1:]
    return LevelStudy(
        steps=np.array([ladder.step(level) for level in range(levels, 0, -1)], float),
        sizes=np.array(sizes, int),
        ok=measured.ok,
        squares=measured.square,
        distances=measured.distance,
        spread=measured.last_spread,
        products=np.stack([statistics.inner_products(each) for each in differences]),
        coupling=_coupling(measured, sums, simulated)[:levels],
        # Each step rounds by about eps / 4, and these errors add up like a random walk.
        rounding=np.array(ladder.work(levels) * (epsilon / 4) ** 2 * magnitude),
        epsilon=epsilon,
        coarsest_step=ladder.step(0),
        filter_name=problem.filter.name,
        members=int(problem.filter.members),
        simulated=simulated,
        cautions=(*_cautions(problem, sizes, measured), *cautions),
    )


def level_study(
    model: Model,
    filter: Filter,
    times: Numbers,
    observations: Numbers | None = None,
    *,
    levels: int,
    members: Sequence[int] | None = None,
    quantity: UserFunction | None = None,
    replicates: int,
    key: Key,
    inputs: PyTree = None,
    time_unit: TimeUnit | None = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
    checkpoint: PathLike | None = None,
) -> LevelStudy:
    """Compare a filter with itself at twice the step, and with its two halves, on the same noise.

    Args:
        model: Its dynamics are an `SDE`.
        filter: The filter. Along the step it keeps its own size.
        times: With `Samples`, the times of every level. With `Increments`, those of the finest.
        observations: A record, or one for each replicate. With `None`, each replicate simulates
            its own on the finest level.
        levels: How many differences to take, between `levels + 1` steps. With `Samples`, level `l`
            has `2^l` times the model's substeps. With `Increments`, each coarser level merges
            rows in pairs. It may be 0 if `members` is given.
        members: Even ensemble sizes, each to be compared with its halves at the coarsest step.
        quantity: A function of `(t, x)` whose ensemble average is compared; by default `x`.
        replicates: How many independent samples to run, at least 4.
        key: A JAX key.
        inputs: A pytree, frame or `Dataset` with a row for each time, as for `assimilate`.
        time_unit: With dates, the length of one unit of the model's time.
        chunk_size: How many replicates make one piece of work. It changes no result.
        progress: Whether to show a bar. By default, only to a person who is waiting.
        checkpoint: A folder for finished chunks, from which the same call resumes.

    Warns:
        StudyWarning: For each reason not to trust the result. Its `warnings` repeats them.
    """
    check_count("levels", levels, 0)
    check_count("replicates", replicates, 4)
    given = Record(times, observations, inputs, time_unit)
    problem = read_coupled(model, filter, given, quantity, levels=levels)
    sizes, found = read_sizes(model, members, levels), []
    if problem.record is not None:
        Execution(key, replicates).check_stacked("observations", problem.record)
    with watching((model, quantity)) as watch:
        for name, job in jobs_of(problem, levels, sizes).items():
            folder = None if checkpoint is None else Path(checkpoint) / name
            saved = problem.checkpoint(folder, LevelStudy.kind, key)
            found.append(sample(job, key, Batch(replicates, chunk_size, progress, saved)))
        cautions = watch.warnings(found)
    return trust.announced(_assemble(problem, levels, sizes, found, cautions))
