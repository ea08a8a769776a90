"""Levels for `Increments`: the record's own rows, merged in pairs again and again."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool

from ....base.types import AnyArray, Index
from ....numerics.draws import Noise
from ....records.leaves import library
from ....records.times import Interval
from ....runs.driver import take_row
from ...noise import CoupledNoise, Tables, blank_tables, draw_tables, merge_tables
from .ladder import Ladder, Stack, Walk, pick, put, repeated, take


class Merging(Ladder):
    """The deepest level is the record, and each one before it has rows of twice the length."""

    substeps: int = eqx.field(static=True)

    def _stride(self, level: int) -> int:
        return 2 ** (self.deepest - level)

    @property
    def _offsets(self) -> np.ndarray:
        """For each level, the place in `intervals` that comes before its first row."""
        counts = [self.rows >> merges for merges in range(self.deepest)]
        return np.cumsum([0, *counts], dtype=np.int32)[::-1]

    def step(self, level: int) -> float:
        start, count = self._offsets[level] + 1, self.rows // self._stride(level)
        return float(np.asarray(self.intervals.length)[start : start + count].max())

    def work(self, level: int) -> float:
        return float(self.outputs[-1] // self._stride(level) * self.substeps)

    def reaches(self, level: int) -> Bool[np.ndarray, " outputs"]:
        return (self.outputs > 0) & (self.outputs % self._stride(level) == 0)

    def signal_intervals(self, level: int) -> Interval:
        return jax.tree.map(lambda rows: rows[: self.rows + 1], self.intervals)

    def arranged(self, record: AnyArray) -> AnyArray:
        levels, rows = [record], record[..., 1:, :]
        for _ in range(self.deepest):
            even = rows.shape[-2] // 2 * 2
            levels.append(rows := rows[..., 0:even:2, :] + rows[..., 1:even:2, :])
        return library(record).concatenate(levels, axis=-2)

    def start(self, walk: Walk) -> Stack:
        carries = super().start(walk).carries

        def step(noise: Noise) -> AnyArray:
            row = self.row(walk, 1, jnp.int32(1), noise)
            return take_row(walk.cycle, walk.draws, pick(carries, 0), row)[0].ensemble

        return Stack(carries, repeated(blank_tables(step, walk.draws, self.substeps), walk.runs))

    def advance(self, walk: Walk, stack: Stack, first: Index, last: Index) -> Stack:
        """Like a binary counter: a run steps when the one before it has stepped twice."""
        offsets, merges = jnp.asarray(self._offsets), self.deepest - walk.level

        def one_run(
            number: Index, run: Index, stack: Stack, tables: Tables
        ) -> tuple[Stack, Tables]:
            own = number >> run
            place = pick(offsets, walk.level - run) + own
            rows = number - (1 << run) + 1, number
            noise = CoupledNoise(walk.draws.at(own), tables=tables, rows=rows, half=walk.half)
            carries = take(walk, stack.carries, run, self.row(walk, place, own, noise))
            lengths = pick(self.intervals.length, place - 1), pick(self.intervals.length, place)
            merged = merge_tables(
                pick(stack.pending, run), tables, lengths
            )  # used if `own` is even
            return Stack(carries, put(stack.pending, run, tables)), merged

        def one_row(number: Index, stack: Stack) -> Stack:
            noise = CoupledNoise(walk.draws.at(number), half=walk.half)
            tables = draw_tables(noise, sorted(stack.pending), self.substeps)
            due = jnp.minimum(lax.population_count(number ^ (number - 1)), walk.active)
            return lax.fori_loop(
                jnp.int32(0), due, lambda run, both: one_run(number, run, *both), (stack, tables)
            )[0]

        start = (jnp.maximum(first - 1, 0) >> merges) + 1  # row 0 covers no time
        return lax.fori_loop(start, (last >> merges) + 1, one_row, stack)


def _paired(rows: Interval) -> Interval:
    """A merged row starts as its first part does, with those inputs held, and ends as its last."""
    even = len(rows.end) // 2 * 2
    early, late = (jax.tree.map(lambda x, n=n: x[n:even:2], rows) for n in (0, 1))
    return late._replace(start=early.start, length=early.length + late.length, held=early.held)


def merging(intervals: Interval, substeps: int, every: int, deepest: int) -> Merging:
    levels, rows = [intervals], jax.tree.map(lambda x: x[1:], intervals)
    for _ in range(deepest):
        levels.append(rows := _paired(rows))
    joined = jax.tree.map(lambda *parts: np.concatenate(parts), *levels)
    lowest = max(0, deepest - halvings(every))
    return Merging(joined, len(intervals.end) - 1, every, deepest, lowest, substeps)


def halvings(count: int) -> int:
    """How often a number can be halved."""
    return (count & -count).bit_length() - 1
