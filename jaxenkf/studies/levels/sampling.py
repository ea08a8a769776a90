"""One coupled sample, and many of them through the runner."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ...base.errors import Status
from ...base.parts import Part
from ...base.types import AnyArray, Index, PyTree, Scalar
from ...base.warnings import WarningCode, warnings_of
from ...execution.blocks import Outcome
from ...execution.options import Computation
from ...filters.cycle import Cycle, FilterSetup
from ...numerics.draws import Draws
from ...numerics.ensembles import moments
from ...runs.simulate import simulated
from .ladder import Ladder, Stack, Walk, pick
from .problem import Coupled, Quantity

Ensembles = Float[Array, "pairs members d"]
ByPair = Float[AnyArray, "*replicates pairs"]

_OF_THE_STEP = int(
    WarningCode.LONG_STEP | WarningCode.OVERSHOOT
)  # coarse levels are meant to be poor


class Measured(NamedTuple):
    """What is kept of each pair of runs. The figures are means over the outputs after the first.

    Attributes:
        ok: Whether both runs, and the quantity, stayed finite.
        square: The squared difference, averaged over components.
        distance: Between a member's two runs, squared.
        spread: The trace of the first run's covariance.
        magnitude: The squared length of its members.
        last_spread: The spread at the last output alone.
        status: Of the run that broke down first, if one did.
    """

    ok: Bool[AnyArray, "*replicates pairs"]
    square: ByPair
    distance: ByPair
    spread: ByPair
    magnitude: ByPair
    last_spread: ByPair
    status: Status

    def doubts(self) -> tuple[str, ...]:
        return warnings_of(np.bitwise_or.reduce(self.status.doubts, axis=1) & ~_OF_THE_STEP)


class Summed(NamedTuple):
    """The first run's average and the difference, zero in a pair that broke down."""

    values: Float[AnyArray, "*groups pairs outputs q"]
    differences: Float[AnyArray, "*groups pairs outputs q"]


class Job(Part):
    """Runs on `level` and those below it, or, with `halves`, one run and its two halves.

    Levels are arrays, so that one program serves them all. With `active` 1, the run is alone and
    its difference is from zero. `finest` is the level on which records are simulated.
    """

    setting: FilterSetup
    halves: FilterSetup | None
    ladder: Ladder
    record: AnyArray | None
    quantity: Quantity
    level: AnyArray
    active: AnyArray
    runs: int = eqx.field(static=True)
    finest: int = eqx.field(static=True)


def across_steps(problem: Coupled, level: int, *, runs: int, active: int) -> Job:
    shared = problem.ladder, problem.record, problem.quantity
    return Job(problem.setting, None, *shared, _traced(level), _traced(active), runs, runs - 1)


def across_halves(problem: Coupled, level: int, members: int, finest: int = 0) -> Job:
    whole, half = (problem.resized(size).setting for size in (members, members // 2))
    shared = problem.ladder, problem.record, problem.quantity
    return Job(whole, half, *shared, _traced(level), _traced(1), 1, finest)


def _traced(number: int) -> np.ndarray:
    return np.array(number, np.int32)


def _record(job: Job, draws: Draws, index: Index) -> AnyArray:
    if job.record is not None:
        return job.record[index] if job.record.ndim == 3 else job.record
    intervals = job.ladder.signal_intervals(job.finest)
    (_, record), _ = simulated(job.setting.model, job.setting.context, intervals, draws).kept
    return job.ladder.arranged(record)


class _Runs:
    """The runs of one sample. Their state is the whole ensembles' `Stack`, and the halves'."""

    def __init__(self, job: Job, draws: Draws, index: Index) -> None:
        record, self._ladder = _record(job, draws, index), job.ladder

        def walk(setting: FilterSetup) -> Walk:
            complete, continuing = job.record is None, setting.model.is_continuous
            cycle = Cycle(setting, complete=complete, continuing=continuing)
            return Walk(
                cycle, draws, record, jnp.asarray(job.level), job.runs, jnp.asarray(job.active)
            )

        self._whole, self._half = walk(job.setting), job.halves and walk(job.halves)

    def _each(self, work: Callable[[Walk, PyTree], Stack], states: tuple) -> tuple:
        whole, half = work(self._whole, states[0]), self._half
        if half is None:
            return whole, None
        numbered = jnp.arange(2, dtype=jnp.int32), states[1]
        return whole, lax.map(lambda both: work(half._replace(half=both[0]), both[1]), numbered)

    def start(self) -> tuple:
        return self._each(lambda walk, _: self._ladder.start(walk), (None, None))

    def advance(self, states: tuple, last: Index) -> tuple:
        first = jnp.maximum(last - self._ladder.every + 1, 0)
        return self._each(lambda walk, at: self._ladder.advance(walk, at, first, last), states)


def _ensembles(states: tuple) -> Float[Array, "runs members d"]:
    """Each run is compared with the next. Two halves, side by side, make one."""
    whole, halves = states
    ensembles = whole.carries.ensemble
    if halves is None:
        return ensembles
    return jnp.concatenate([ensembles, halves.carries.ensemble.reshape(ensembles.shape)])


def _earlier(one: Status, other: Status) -> Status:
    mine = (one.fault != 0) & ((other.fault == 0) | (one.row <= other.row))
    fault, row = (jnp.where(mine, a, b) for a, b in zip(one[:2], other[:2], strict=True))
    return Status(fault, row, one.doubts | other.doubts)


def _status(states: tuple) -> Status:
    whole, halves = states
    status = whole.carries.status
    if halves is None:
        return _earlier(*(jax.tree.map(lambda x, s=s: x[s], status) for s in np.s_[:-1, 1:]))
    return _earlier(status, _earlier(*(pick(halves.carries.status, n) for n in (0, 1))))


def _replicate(job: Job, label: AnyArray | None, draws: Draws, index: Index) -> Outcome:
    runs = _Runs(job, draws if label is None else draws.replicate(jnp.asarray(label)), index)
    average, paired = job.quantity.average(job.setting), job.halves is not None or job.active > 1

    def output(states: tuple, row: Index) -> tuple[tuple, tuple[Summed, tuple[Scalar, ...]]]:
        states, interval = runs.advance(states, row), pick(job.ladder.intervals, row)
        ensembles = _ensembles(states)
        values = lax.map(lambda members: average(interval.end, interval.inputs, members), ensembles)
        difference = values[:-1] - jnp.where(paired, values[1:], 0)
        figures = (
            jnp.mean(difference**2, axis=1),
            jnp.mean(jnp.sum((ensembles[:-1] - ensembles[1:]) ** 2, axis=2), axis=1),
            jnp.sum(jax.vmap(moments)(ensembles[:-1])[1], axis=1),
            jnp.mean(jnp.sum(ensembles[:-1] ** 2, axis=2), axis=1),
        )
        return states, (Summed(values[:-1], difference), figures)

    last, (sums, figures) = lax.scan(
        output, runs.start(), jnp.asarray(job.ladder.outputs, jnp.int32)
    )
    square, distance, spread, magnitude = (jnp.mean(figure[1:], axis=0) for figure in figures)
    status = _status(last)
    ok = (status.fault == 0) & jnp.isfinite(figures[0][0] + square + distance)
    sums = jax.tree.map(lambda x: jnp.where(ok[:, None, None], x.swapaxes(0, 1), 0), sums)
    return Outcome(Measured(ok, square, distance, spread, magnitude, figures[2][-1], status), sums)


def sampling(problem: Coupled, kind: str, job: Job, label: AnyArray | None = None) -> Computation:
    """It keeps `Measured` and sums `Summed`.

    Batches with different labels are independent. With none, the noise is `assimilate`'s.
    """
    return Computation(_replicate, (job, label), kind, problem.settings)
