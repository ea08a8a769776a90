"""What a replicate returns, and how many of those add up."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..base.types import PyTree

GROUPS = 32


class Outcome(NamedTuple):
    """Pytrees that are stacked, summed, and summed in logarithms, over replicates.

    Sums are kept apart for `GROUPS` groups, replicate `i` in group `i % GROUPS`, so that they can
    be resampled.
    """

    kept: PyTree
    summed: PyTree = ()
    log_summed: PyTree = ()


def sum_in_groups(outcome: Outcome, wanted: Bool[Array, " rows"]) -> Outcome:
    """Sum stacked rows that are a multiple of `GROUPS` apart, leaving out unwanted ones."""

    def reduce(rows: Array, nothing: float, total: Callable[..., Array]) -> Array:
        rows = jnp.where(wanted.reshape(-1, *[1] * (rows.ndim - 1)), rows, nothing)
        if len(rows) <= GROUPS:
            return rows
        padding = [(0, -len(rows) % GROUPS), *[(0, 0)] * (rows.ndim - 1)]
        rows = jnp.pad(rows, padding, constant_values=nothing)
        return total(rows.reshape(-1, GROUPS, *rows.shape[1:]), axis=0)

    return Outcome(
        outcome.kept,
        jax.tree.map(lambda rows: reduce(rows, 0, jnp.sum), outcome.summed),
        jax.tree.map(lambda rows: reduce(rows, -np.inf, jax.nn.logsumexp), outcome.log_summed),
    )


class Tally:
    """The outcome of the replicates from `start` to `stop`, gathered on the host."""

    def __init__(self, shapes: Outcome, start: int, stop: int) -> None:
        self.start = start
        self._sums = min(GROUPS, stop - start)
        self.outcome = Outcome(
            jax.tree.map(lambda x: np.zeros((stop - start, *x.shape), x.dtype), shapes.kept),
            jax.tree.map(lambda x: np.zeros((self._sums, *x.shape)), shapes.summed),
            jax.tree.map(lambda x: np.full((self._sums, *x.shape), -np.inf), shapes.log_summed),
        )

    def add(self, part: Outcome, start: int, stop: int) -> None:
        """Take in replicates whose sums, like these, begin with the group of their first."""
        offset, count = start - self.start, stop - start
        for whole, rows in _paired(self.outcome.kept, part.kept):
            whole[offset : offset + count] = rows[:count]
        for combine, field in ((np.add, "summed"), (np.logaddexp, "log_summed")):
            for whole, rows in _paired(getattr(self.outcome, field), getattr(part, field)):
                for row in range(min(count, GROUPS)):
                    group = whole[(offset + row) % GROUPS, ...]
                    combine(group, rows[row], out=group)


def _paired(left: PyTree, right: PyTree) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    return zip(jax.tree.leaves(left), jax.tree.leaves(right), strict=True)


def to_arrays(outcome: Outcome) -> dict[str, np.ndarray]:
    leaves = jax.tree.leaves_with_path(outcome)
    return {jax.tree_util.keystr(path, simple=True, separator="."): x for path, x in leaves}


def from_arrays(shapes: Outcome, arrays: dict[str, np.ndarray]) -> Outcome:
    return jax.tree.structure(shapes).unflatten(arrays[name] for name in to_arrays(shapes))


def completed(shapes: Outcome, arrays: dict[str, np.ndarray], count: int) -> Outcome:
    """A saved chunk. What an earlier release did not record is NaN, or 0 among whole numbers."""
    blank = to_arrays(Tally(shapes, 0, count).outcome)
    lacking = {
        n: x * np.nan if x.dtype.kind == "f" else x for n, x in blank.items() if n not in arrays
    }
    return from_arrays(shapes, lacking | arrays)
