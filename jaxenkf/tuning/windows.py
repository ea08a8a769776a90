"""Run a record in windows that no gradient crosses, recomputing rows in place of storing them."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ..base.types import AnyArray, PyTree
from ..filters.stages import Row
from ..runs.driver import Carry

_MOST_STORED = 256  # ensembles; a longer window is recomputed in segments


class Stretch(NamedTuple):
    """Rows of a record, and what the loss compares each with."""

    rows: Row
    targets: AnyArray | None

    def split(self, length: int) -> "Stretch":
        """Rows with number 0 and no data change nothing, so they fill the last piece."""
        length = min(length, len(self.rows.number))

        def pieces(x: AnyArray, **filling: PyTree) -> AnyArray:
            padded = jnp.pad(x, [(0, -len(x) % length), *[(0, 0)] * (x.ndim - 1)], **filling)
            return padded.reshape(-1, length, *x.shape[1:])

        interval, values, number, _ = self.rows
        intervals = jax.tree.map(lambda x: pieces(x, mode="edge"), interval)
        values, targets = jax.tree.map(
            lambda x: pieces(x, constant_values=jnp.nan), (values, self.targets)
        )
        return Stretch(Row(intervals, values, pieces(number)), targets)


Take = Callable[[Carry, Stretch], tuple[Carry, PyTree]]


def scan_in_pieces(run: Take, carry: Carry, whole: Stretch, length: int) -> tuple[Carry, PyTree]:
    """Join what `run` stacks for each piece. A gradient stores one ensemble for each."""
    count = len(whole.rows.number)
    carry, stacked = lax.scan(jax.checkpoint(run, prevent_cse=False), carry, whole.split(length))
    return carry, jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], stacked)


def cut(carry: Carry, window: Stretch, exact: AnyArray | None) -> Carry:
    """Stop the gradient, unless it is to be `exact` or leads only to the prior."""
    crosses = window.rows.number[0] == 0
    crosses = crosses if exact is None else crosses | exact
    return jax.tree.map(lambda x: jnp.where(crosses, x, lax.stop_gradient(x)), carry)


def run_window(take: Take, carry: Carry, window: Stretch) -> tuple[Carry, PyTree]:
    """Stack what `take` gives for each row."""

    def run(carry: Carry, stretch: Stretch) -> tuple[Carry, PyTree]:
        return lax.scan(jax.checkpoint(take, prevent_cse=False), carry, stretch)

    count = len(window.rows.number)
    if count <= _MOST_STORED:
        return run(carry, window)
    return scan_in_pieces(run, carry, window, math.isqrt(count))
