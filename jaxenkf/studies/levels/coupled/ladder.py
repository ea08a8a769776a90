"""A ladder of steps, each half the one before, and how runs on several of its levels advance."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool

from ....base.parts import Part
from ....base.types import AnyArray, Index, PyTree, Tree
from ....filters.cycle import Cycle
from ....filters.stages import Row
from ....numerics.draws import Draws, Noise
from ....records.times import Interval
from ....runs.driver import Carry, begin, from_prior, take_row


class Walk(NamedTuple):
    """Runs on `level` and the levels below it, in one trace. Levels may be traced.

    Attributes:
        record: As `Ladder.arranged` gives it.
        runs: How many runs there is room for, finest first.
        active: How many of them advance.
        half: Which half of an ensemble of twice the size these runs are, if they are one.
    """

    cycle: Cycle
    draws: Draws
    record: AnyArray
    level: Index
    runs: int
    active: Index
    half: Index | None = None


class Stack(NamedTuple):
    """The state of each run, stacked, and the noise that the coarser ones have yet to use."""

    carries: Carry
    pending: PyTree = None


def pick(stack: Tree, index: Index) -> Tree:
    return jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, index, keepdims=False), stack)


def put(stack: Tree, index: Index, item: Tree) -> Tree:
    return jax.tree.map(lambda x, y: lax.dynamic_update_index_in_dim(x, y, index, 0), stack, item)


def repeated(item: Tree, count: int) -> Tree:
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *jnp.shape(x))), item)


class Ladder(Part):
    """Level 0 is the coarsest. The outputs are every `every`-th of the record's times.

    Attributes:
        intervals: The record's own, and after them any that the coarser levels need.
        rows: How many of the record's own there are, after the first.
        deepest: The finest level that there is.
        lowest: The coarsest level that reaches every output.
    """

    intervals: Interval
    rows: int = eqx.field(static=True)
    every: int = eqx.field(static=True)
    deepest: int = eqx.field(static=True)
    lowest: int = eqx.field(static=True)

    @property
    def outputs(self) -> np.ndarray:
        """Their rows in the record."""
        return np.arange(0, self.rows + 1, self.every)

    @abc.abstractmethod
    def step(self, level: int) -> float:
        """The longest step on a level."""

    @abc.abstractmethod
    def work(self, level: int) -> float:
        """How many steps one member takes on a level."""

    @abc.abstractmethod
    def reaches(self, level: int) -> Bool[np.ndarray, " outputs"]:
        """Which outputs after the first are times of this level."""

    @abc.abstractmethod
    def signal_intervals(self, level: int) -> Interval:
        """Those on which to simulate a record, if this level is the finest in use."""

    @abc.abstractmethod
    def arranged(self, record: AnyArray) -> AnyArray:
        """A record, or a stack of them, with a row for each of `intervals`."""

    @abc.abstractmethod
    def advance(self, walk: Walk, stack: Stack, first: Index, last: Index) -> Stack:
        """Take the runs through the record's rows from `first` to `last`."""

    def start(self, walk: Walk) -> Stack:
        cycle, count = walk.cycle, walk.cycle.filter.members
        if walk.half is None:
            members = from_prior(cycle, walk.draws, self.intervals)
        else:
            whole = cycle.model.prior.members(2 * count, walk.draws, self.intervals.end[0])
            members = pick(whole.reshape(2, count, -1), walk.half)
        carry = begin(cycle, cycle.flat.clip(members)[0], self.intervals)
        return Stack(repeated(carry, walk.runs))

    def row(self, walk: Walk, place: Index, number: Index, noise: Noise) -> Row:
        return Row(pick(self.intervals, place), pick(walk.record, place), number, noise)


def take(walk: Walk, carries: Carry, run: Index, row: Row) -> Carry:
    """One cycle of one run."""
    return put(carries, run, take_row(walk.cycle, walk.draws, pick(carries, run), row)[0])
