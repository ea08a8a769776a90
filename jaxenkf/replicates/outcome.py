"""What a replicate returns, and how many of those add up."""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..base.types import AnyArray, PyTree

GROUPS = 32


class Outcome(NamedTuple):
    """Pytrees that are stacked, summed, and summed in logarithms, over replicates.

    Sums are kept apart for `GROUPS` groups, replicate `i` in group `i % GROUPS`, so that they can
    be resampled.
    """

    kept: PyTree
    summed: PyTree = ()
    log_summed: PyTree = ()

    def with_sums(self, change: Callable[[AnyArray], AnyArray]) -> "Outcome":
        return Outcome(self.kept, *jax.tree.map(change, self[1:]))


def sum_in_groups(outcome: Outcome, wanted: Bool[Array, " rows"]) -> Outcome:
    """Sum stacked rows that are a multiple of `GROUPS` apart. Unwanted ones join no other."""

    def reduce(rows: Array, nothing: float, total: Callable[..., Array]) -> Array:
        if len(rows) <= GROUPS:
            return rows
        rows = jnp.where(wanted.reshape(-1, *[1] * (rows.ndim - 1)), rows, nothing)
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
        self.start, self._is_blank = start, True
        self._groups = groups = min(GROUPS, stop - start)
        self.outcome = Outcome(
            jax.tree.map(lambda x: np.zeros((stop - start, *x.shape), x.dtype), shapes.kept),
            jax.tree.map(lambda x: np.broadcast_to(0.0, (groups, *x.shape)), shapes.summed),
            jax.tree.map(lambda x: np.broadcast_to(-np.inf, (groups, *x.shape)), shapes.log_summed),
        )

    def add(self, part: Outcome, start: int, stop: int) -> None:
        """Take in replicates whose sums, like these, begin with the group of their first.

        Sums can be large, so the first stay as they lie in memory, and are copied only to add more.
        """
        offset, count = start - self.start, stop - start
        for whole, rows in _paired(self.outcome.kept, part.kept):
            whole[offset : offset + count] = rows[:count]
        first, count = offset % GROUPS, min(count, GROUPS)

        def added(combine: np.ufunc, whole: np.ndarray, rows: np.ndarray) -> np.ndarray:
            if self._is_blank and first == 0 and count == self._groups:
                return np.broadcast_to(rows[:count].astype(float, copy=False), whole.shape)
            whole = whole if whole.flags.writeable else whole.copy("K" if whole.strides[0] else "C")
            head = min(count, GROUPS - first)
            for own, more in ((whole[first:], rows[:head]), (whole, rows[head:count])):
                combine(own[: len(more)], more, out=own[: len(more)])
            return whole

        kept, summed, log_summed = self.outcome
        self.outcome = Outcome(
            kept,
            jax.tree.map(functools.partial(added, np.add), summed, part.summed),
            jax.tree.map(functools.partial(added, np.logaddexp), log_summed, part.log_summed),
        )
        self._is_blank = False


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
