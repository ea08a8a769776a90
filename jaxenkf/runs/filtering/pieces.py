"""A single run, as calls of one program that takes up to a fixed number of rows.

So a record of a new length compiles nothing, and the host can answer Ctrl-C, show progress and
save a checkpoint between two calls. Where the record is cut changes no result.
"""

import functools
import math
import time
from collections.abc import Iterator
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ...base.faults import Status
from ...base.types import AnyArray, Flag, PyTree
from ...filters.cycle import Cycle
from ...filters.setting import Setting
from ...filters.stages import Row
from ...numerics.draws import Key, draws_from
from ...records.observations import shaped
from ...records.times import Interval
from ...replicates.compilation import Call, prepare, remembered
from ...replicates.footprint import check_memory
from ...replicates.processes import on_host
from ..driver import Carry, first_memory, take_row
from .keeping import Keeper, Kept
from .starts import Start, resume

_FEWEST_ROWS, _MOST_ROWS = 4, 1024
_BUFFER = 2**20  # bytes; it is cleared at each call, however few rows that fills
_PATIENCE = 0.5  # seconds for one call
_GROWTH, _WATCHED_GROWTH = 32, 1.25  # from one call's rows to the next's


class Task(NamedTuple):
    """All that decides a single run's result. With no `record`, nothing is observed."""

    setting: Setting
    keeper: Keeper
    key: Key
    intervals: Interval
    record: AnyArray | None
    start: Start


class Piece(NamedTuple):
    """Some finished rows on the host, and the carry after the last of them."""

    kept: Kept
    carry: Carry
    stop: int


class _Pace:
    """How many rows to take next: enough to hide a call's own cost, few enough to stay prompt."""

    def __init__(self, capacity: int, growth: float = _GROWTH) -> None:
        self._growth = growth
        # Processes that share a run must all cut it alike, so they cannot go by their clocks.
        self._is_fixed = jax.process_count() > 1
        self.capacity, self.count = capacity, capacity if self._is_fixed else 1
        self._quickest: float | None = None

    def took(self, seconds: float, count: int) -> None:
        if (
            self._is_fixed or self._quickest is None
        ):  # the first call may have compiled, or made no forecast
            self._quickest = np.inf
            return
        self._quickest = min(self._quickest, seconds)
        growth = max(_PATIENCE, 5 * self._quickest) / max(seconds, 1e-9)
        # A call of few rows says little of how many more would fit, unless it was too slow.
        limit = max(self.count, math.ceil(self._growth * count))
        self.count = int(np.clip(min(growth * count, limit), 1, self.capacity))


class _Sizes(NamedTuple):
    columns: int
    memory: list[jax.ShapeDtypeStruct]
    row_bytes: int
    pace: _Pace


def _bytes(tree: PyTree) -> int:
    return sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(tree) if hasattr(x, "dtype"))


def _sizes(setting: Setting, keeper: Keeper, one: Interval) -> _Sizes:
    def examples() -> PyTree:
        cycle, layout = Cycle(setting), setting.model.layout
        ensemble = jnp.zeros((setting.filter.members, layout.size))
        saved = keeper.saved(layout, jnp.zeros(()), setting.context.inputs, ensemble)
        return jnp.zeros(cycle.size), ensemble, first_memory(cycle, ensemble, one), saved

    values, ensemble, memory, saved = eqx.filter_eval_shape(examples)
    row_bytes = _bytes((one, saved)) + 3 * _bytes(values) + 2 * _bytes(ensemble) // len(ensemble)
    # A call first factors the covariances again, so large ones call for many rows.
    room = max(_BUFFER, _bytes((setting.model, ensemble)))
    capacity = int(np.clip(room // row_bytes, _FEWEST_ROWS, _MOST_ROWS))
    return _Sizes(values.size, jax.tree.leaves(memory), row_bytes, _Pace(capacity))


def _piece(
    setting: Setting,
    keeper: Keeper,
    key: Key,
    rows: Row,
    count: AnyArray,
    start: Start,
    status: Status,
    past: AnyArray | None,
    remembers: Flag,
) -> tuple[Carry, Kept]:
    cycle, draws = Cycle(setting), draws_from(key).replicate(0)
    carry = resume(cycle, draws, rows.interval, start, None, remembers)
    carry = carry._replace(status=status.noting(carry.status.fault), past=past)

    @jax.jit  # so that it is traced once, for its shapes and for the loop
    def take(carry: Carry, place: AnyArray) -> tuple[Carry, Kept]:
        row = jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, place, keepdims=False), rows)
        carry, step = take_row(cycle, draws, carry, row, scored=True)
        return keeper.keep(cycle, carry, row, step)

    def store(place: AnyArray, before: tuple[Carry, Kept]) -> tuple[Carry, Kept]:
        carry, kept = take(before[0], place)
        put = functools.partial(lax.dynamic_update_index_in_dim, index=place, axis=0)
        return carry, jax.tree.map(put, before[1], kept)

    shapes = take.eval_shape(carry, count)[1]
    blank = jax.tree.map(lambda x: jnp.zeros((len(rows.number), *x.shape), x.dtype), shapes)
    return lax.fori_loop(jnp.zeros_like(count), count, store, (carry, blank))


def _padded(column: AnyArray, start: int, capacity: int) -> np.ndarray:
    rows = np.asarray(column)[start : start + capacity]
    if len(rows) == capacity:
        return rows
    return np.concatenate([rows, np.zeros((capacity - len(rows), *rows.shape[1:]), rows.dtype)])


def pieces(
    task: Task, after: Piece | None = None, stop: int | None = None, is_watched: bool = False
) -> Iterator[Piece]:
    """The rows from the start, or from the end of an earlier piece, to the last or to `stop`.

    A run that `is_watched`, by a checkpoint or a person, does not trust the pace of earlier ones.
    """
    setting, keeper, key, intervals, record, start = task
    one, total = jax.tree.map(lambda x: x[:1], intervals), len(intervals.end)
    sizes = remembered(
        (_sizes, Call(_sizes, (setting, keeper, one)).signature()),
        lambda: _sizes(setting, keeper, one),
    )
    check_memory(2 * total * sizes.row_bytes, "The results")
    if record is None:
        record = np.broadcast_to(np.nan, (total, sizes.columns))
    done = np.int32(start.done)
    numbers = done + np.arange(total, dtype=np.int32)
    rows = Row(intervals, shaped("observations", record, total, sizes.columns), numbers)
    status, place, remembers = Status(*np.zeros(3, np.int32)), 0, np.bool_(bool(start.memory))
    memory = start.memory or [np.zeros(x.shape, x.dtype) for x in sizes.memory]
    carry = Carry(start.ensemble, status, memory, type(keeper).past(keeper, start.ensemble))
    if after is not None:
        carry, place, remembers = after.carry, after.stop, np.True_
    piece, pace = prepare(_piece, setting, keeper, key), sizes.pace
    if is_watched:
        pace = _Pace(pace.capacity, _WATCHED_GROWTH)
    while place < (stop or total):
        count, clock = min(pace.count, (stop or total) - place), time.perf_counter()
        is_drawn = np.bool_(start.is_drawn or place > 0)
        memory = jax.tree.leaves(carry.memory)
        here = Start(carry.ensemble, memory, np.int32(done + place), is_drawn)
        some = jax.tree.map(functools.partial(_padded, start=place, capacity=pace.capacity), rows)
        carry, kept = piece(some, np.int32(count), here, carry.status, carry.past, remembers)
        kept = jax.tree.map(lambda x, count=count: on_host(x)[:count].copy(), kept)
        pace.took(time.perf_counter() - clock, count)
        place, remembers = place + count, np.True_
        yield Piece(kept, carry, place)


def joined(parts: list[Piece]) -> Piece:
    kept = jax.tree.map(lambda *rows: np.concatenate(rows), *(part.kept for part in parts))
    return parts[-1]._replace(kept=kept)
