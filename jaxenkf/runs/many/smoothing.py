"""Smooth a record that is followed by padding."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ...base.errors import Code
from ...base.types import Index
from ...filters.cycle import Cycle
from ...numerics.draws import Draws
from ..driver import Carry, Kept
from ..smoothing.smoothers import Moments, Smoother


class _Delayed(Draws):
    """The draws of a record that has been moved `delay` rows later."""

    delay: Index = 0

    def at(self, row: Index) -> Draws:
        return super().at(row - self.delay)


class Shortened(NamedTuple):
    """A smoother for the first `length` rows. They go to the end, where its pass begins."""

    smoother: Smoother
    length: Index

    def revise(self, cycle: Cycle, draws: Draws, last: Carry, kept: Kept) -> tuple[Moments, Code]:
        rows = jnp.arange(len(kept.mean))
        delay = len(rows) - self.length
        late = jax.tree.map(lambda x: x[jnp.maximum(rows - delay, 0)], kept)
        delayed = _Delayed(draws.words, draws.row, draws.full_precision, draws.is_numbered, delay)
        moments, code = self.smoother.revise(cycle, delayed, last, late)
        from_the_end = jnp.minimum(rows - self.length, -1)
        return jax.tree.map(lambda x: x[from_the_end], moments), code
