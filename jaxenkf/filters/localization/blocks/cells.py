"""A search for positions that are known only in a trace: sort them into the cells of a grid.

The cells along the grid's last axis lie side by side in that order. So all that can reach a box is
a fixed number of runs of it, however many points these hold, and nothing can overflow.
"""

import dataclasses
import math
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ....base.types import AnyArray, Index
from ..weights import Points
from .search import Period, Scaled

_MOST_AXES = 3
_MOST_CELLS = 2**30
_MOST_ALONG = 2**20  # so that float32 can tell the cells of an axis apart
_EVERYWHERE, _NOWHERE = _MOST_CELLS, _MOST_CELLS + 1

Corners = Float[AnyArray, "axes sources"]
"""In cells, from the grid's origin."""
Keys = Int[Array, "sources runs"]


class Candidates(NamedTuple):
    """For each source, some runs of `order` that hold all targets in its reach, and a few more."""

    order: Int[AnyArray, " targets"]
    starts: Int[AnyArray, "sources runs"]
    lengths: Int[AnyArray, "sources runs"]

    @property
    def counts(self) -> Int[AnyArray, " sources"]:
        return self.lengths.sum(axis=1, dtype=np.int32)

    def of(self, sources: Int[Array, " some"]) -> "Candidates":
        return Candidates(self.order, self.starts[sources], self.lengths[sources])

    def tile(
        self, first: Index, width: int
    ) -> tuple[Int[Array, "sources width"], Bool[Array, "sources width"]]:
        """Each source's candidates from the `first` on, and which of them are no padding."""
        slots = (first + jnp.arange(width, dtype=jnp.int32))[None]
        ends = jnp.cumsum(self.lengths, axis=1, dtype=jnp.int32)
        shifts = self.starts - (ends - self.lengths)
        if ends.shape[1] > 1:
            run = jnp.sum(slots[:, :, None] >= ends[:, None, :-1], axis=2, dtype=jnp.int32)
            shifts = jnp.take_along_axis(shifts, run, axis=1, mode="clip")
        return jnp.take(self.order, slots + shifts, mode="clip"), slots < ends[:, -1:]


@dataclasses.dataclass(frozen=True)
class Axis:
    """One axis of the grid. `origin` and `cell` are in the user's units, `reach` in cells."""

    number: int
    origin: float
    cell: float
    cells: int
    reach: float
    wraps: bool

    def locate(self, offsets: AnyArray) -> AnyArray:
        """What lies beyond an open end is moved onto it, which takes no points further apart."""
        places = offsets / self.cell
        return places % self.cells if self.wraps else places.clip(0, self.cells - 0.5)

    def lines(self, low: AnyArray, high: AnyArray, widest: float) -> tuple[Keys, Array]:
        """The cells around each interval, and their squared distance from it in reaches."""
        span = math.floor(widest + 2 * self.reach) + 2
        if span >= self.cells:
            lines = jnp.broadcast_to(jnp.arange(self.cells)[None], (len(low), self.cells))
            if self.wraps:
                return lines.astype(jnp.int32), jnp.zeros(lines.shape)
        else:
            lines = jnp.floor(low - self.reach)[:, None] + jnp.arange(span)[None]
        gaps = jnp.maximum(0, jnp.maximum(lines - high[:, None], low[:, None] - lines - 1))
        exists = self.wraps | ((lines >= 0) & (lines < self.cells))
        return lines.astype(jnp.int32) % self.cells, jnp.where(exists, (gaps / self.reach) ** 2, 1)

    def runs(self, low: AnyArray, high: AnyArray, room: Array) -> list[tuple[Keys, Keys]]:
        """From which cell to before which each line is within the `room` that is left."""
        half = self.reach * jnp.sqrt(jnp.maximum(room, 0))
        first = jnp.floor(low[:, None] - half).astype(jnp.int32)
        stop = jnp.where(room > 0, jnp.floor(high[:, None] + half).astype(jnp.int32) + 1, first)
        if not self.wraps:
            return [(first.clip(0, self.cells), stop.clip(0, self.cells))]
        first, stop = first % self.cells, first % self.cells + jnp.minimum(stop - first, self.cells)
        return [(first, stop.clip(max=self.cells)), (0 * first, (stop - self.cells).clip(0))]


@dataclasses.dataclass(frozen=True)
class Grid:
    """Cells over the state, along the axes on which it is longest."""

    axes: tuple[Axis, ...]

    @classmethod
    def over(cls, points: Scaled, period: Period, reach: Period, widest: Period) -> Self:
        """`points`, `period` and the `widest` box's sides are in units of `reach`."""
        low, high = points.min(axis=0) - 2, points.max(axis=0) + 2
        lengths = np.where(np.isfinite(period), period, high - low)
        ranked = [x for x in np.argsort(low - high, kind="stable") if np.isfinite(reach[x])]
        chosen = [x for x in ranked[:_MOST_AXES] if x == ranked[0] or high[x] - low[x] > 5][::-1]
        # Fine cells on the last axis cost nothing; on the others each adds a run.
        sizes = np.maximum(1, widest[chosen] / 2) / (4 if len(chosen) < _MOST_AXES else 2)
        sizes[-1] = 1 / 16
        cells = np.clip(np.ceil(lengths[chosen] / sizes), 1, _MOST_ALONG)
        while cells.prod() > _MOST_CELLS:
            cells[cells.argmax()] //= 2
        origins = (low[chosen] * reach[chosen]).astype(np.float32).tolist()
        return cls(tuple(
            Axis(int(x), origin, float(lengths[x] * reach[x] / n), int(n), float(n / lengths[x]),
                 bool(np.isfinite(period[x])))
            for x, origin, n in zip(chosen, origins, cells, strict=True)
        ))  # fmt: skip

    def locate(self, points: Points) -> Corners:
        points = jnp.where(jnp.isfinite(points), lax.stop_gradient(points), 0)
        offsets = (
            points[0, axis.number] - axis.origin + points[1:, axis.number].sum(axis=0)
            for axis in self.axes
        )
        return jnp.stack([axis.locate(x) for axis, x in zip(self.axes, offsets, strict=True)])

    def around(self, low: Corners, high: Corners, widest: tuple[float, ...]) -> tuple[Keys, Keys]:
        """The first key of each run that can reach each box, and the key after its last."""
        count = low.shape[1]
        keys, room = jnp.zeros((count, 1), jnp.int32), jnp.ones((count, 1))
        for number, axis in enumerate(self.axes[:-1]):
            lines, squares = axis.lines(low[number], high[number], widest[number])
            keys = (keys[:, :, None] * axis.cells + lines[:, None]).reshape(count, -1)
            room = (room[:, :, None] - squares[:, None]).reshape(count, -1)
        last = self.axes[-1]
        runs = [[keys * last.cells + x for x in run] for run in last.runs(low[-1], high[-1], room)]
        runs.append([jnp.full((count, 1), x, jnp.int32) for x in (_EVERYWHERE, _NOWHERE)])
        first, stop = (jnp.hstack(ends) for ends in zip(*runs, strict=True))
        return first, stop

    def around_points(self, points: Points) -> tuple[Keys, Keys]:
        """A global point has one run, of everything, and an absent one has none."""
        places, kind = self.locate(points), points[0, 0][:, None]
        first, stop = self.around(places, places, (0.0,) * len(self.axes))
        is_all = jnp.isinf(kind) & (jnp.arange(first.shape[1]) == 0)[None]
        is_local = jnp.isfinite(kind)
        return jnp.where(is_local, first, 0), jnp.where(
            is_local, stop, is_all * jnp.int32(_NOWHERE)
        )

    def candidates(self, runs: tuple[Keys, Keys], targets: Points) -> Candidates:
        keys, kind = jnp.int32(0), targets[0, 0]
        for axis, places in zip(self.axes, self.locate(targets), strict=True):
            keys = keys * axis.cells + places.astype(jnp.int32).clip(0, axis.cells - 1)
        keys = jnp.where(jnp.isnan(kind), _NOWHERE, jnp.where(jnp.isinf(kind), _EVERYWHERE, keys))
        keys, order = lax.sort_key_val(keys, jnp.arange(len(keys), dtype=jnp.int32))
        starts, stops = jnp.searchsorted(keys, jnp.stack(runs)).astype(jnp.int32)
        return Candidates(order, starts, stops - starts)
