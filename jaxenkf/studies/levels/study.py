"""Measure weak and strong rates from coupled differences, with no reference."""

from collections.abc import Sequence

import numpy as np

from ...base.checks import check_count
from ...base.storage import PathLike
from ...base.types import Numbers, PyTree, UserFunction
from ...filters.enkf import Filter
from ...models.model import Model
from ...numerics.draws import Key
from ...records.dates import TimeUnit
from .. import trust
from ..sampling import Sampling
from .coupled.problem import Record, check_resizable, read_coupled
from .design import Design
from .study_result import LevelStudy


def read_sizes(model: Model, members: Sequence[int] | None) -> list[int]:
    """Largest first."""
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
    sampling = Sampling(replicates, key, chunk_size, progress, checkpoint)
    given = Record(times, observations, inputs, time_unit)
    check_count("levels", levels, int(members is None))
    problem = read_coupled(model, filter, given, quantity, levels=int(levels))
    return trust.announced(Design(problem, int(levels), read_sizes(model, members), sampling).run())
