"""Levels for `Samples`: the same analyses, with ever more substeps between them."""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool

from ....base.types import AnyArray, Index
from ....models.dynamics.sde import SDE
from ....records.times import Interval
from ....runs.driver import Carry
from ...noise import CoupledNoise
from .ladder import Ladder, Stack, Walk, take

_MOST_SUBSTEPS = 2**30  # to a row, so that their numbers fit 32 bits


class Refining(Ladder):
    """Level `l` has `2^l` times the model's substeps, which `intervals` holds for each row."""

    @property
    def _substeps(self) -> np.ndarray:
        return np.asarray(self.intervals.substeps)[1:].astype(float)

    def step(self, level: int) -> float:
        return float(np.max(np.asarray(self.intervals.length)[1:] / self._substeps)) / 2**level

    def work(self, level: int) -> float:
        return float(self._substeps[: self.outputs[-1]].sum()) * 2**level

    def reaches(self, level: int) -> Bool[np.ndarray, " outputs"]:
        return self.outputs > 0

    def signal_intervals(self, level: int) -> Interval:
        return self.intervals._replace(substeps=jnp.asarray(self.intervals.substeps) << level)

    def arranged(self, record: AnyArray) -> AnyArray:
        return record

    def advance(self, walk: Walk, stack: Stack, first: Index, last: Index) -> Stack:
        def one_row(number: Index, carries: Carry) -> Carry:
            def one_run(run: Index, carries: Carry) -> Carry:
                noise = CoupledNoise(walk.draws.at(number), substeps=1 << run, half=walk.half)
                row = self.row(walk, number, number, noise)
                substeps = jnp.asarray(row.interval.substeps) << (walk.level - run)
                row = row._replace(interval=row.interval._replace(substeps=substeps))
                return take(walk, carries, run, row)

            return lax.fori_loop(jnp.int32(0), jnp.int32(walk.active), one_run, carries)

        return Stack(lax.fori_loop(first, last + 1, one_row, stack.carries))


def refining(sde: SDE, intervals: Interval, every: int) -> Refining:
    lengths = jnp.asarray(intervals.length)
    substeps = np.broadcast_to(np.asarray(sde.count(lengths)[0], np.int32), lengths.shape)
    deepest = math.floor(math.log2(_MOST_SUBSTEPS / substeps.max()))
    return Refining(
        intervals._replace(substeps=substeps.copy()), len(lengths) - 1, every, deepest, 0
    )
