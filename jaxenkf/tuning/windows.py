"""Run a record in windows that no gradient crosses, recomputing rows in place of storing them."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ..filters.cycle import Cycle
from ..filters.stages import Row
from ..numerics.draws import Draws
from ..runs.driver import Carry, begin, from_prior, take_row
from .losses import Loss

_MOST_STORED = 256  # ensembles; a longer window is recomputed in segments


class Stretch(NamedTuple):
    """Rows of a record, and what the loss compares each with."""

    rows: Row
    targets: Any

    def split(self, length: int) -> "Stretch":
        """Rows with number 0 and no data change nothing, so they fill the last piece."""
        length = min(length, len(self.rows.number))

        def pieces(x: Any, **filling: Any) -> Any:
            padded = jnp.pad(x, [(0, -len(x) % length), *[(0, 0)] * (x.ndim - 1)], **filling)
            return padded.reshape(-1, length, *x.shape[1:])

        interval, values, number, _ = self.rows
        intervals = jax.tree.map(lambda x: pieces(x, mode="edge"), interval)
        values, targets = jax.tree.map(
            lambda x: pieces(x, constant_values=jnp.nan), (values, self.targets)
        )
        return Stretch(Row(intervals, values, pieces(number)), targets)


def scan_in_pieces(
    run: Callable[[Carry, Stretch], tuple[Carry, Any]], carry: Carry, whole: Stretch, length: int
) -> tuple[Carry, Any]:
    """Join what `run` stacks for each piece. A gradient stores one ensemble for each."""
    count = len(whole.rows.number)
    carry, stacked = lax.scan(jax.checkpoint(run, prevent_cse=False), carry, whole.split(length))
    return carry, jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], stacked)


def run_window(
    cycle: Cycle, draws: Draws, loss: Loss, before: Carry, window: Stretch
) -> tuple[Carry, Any]:
    """Each row's mean, variance, diagnostics and score. The first window starts from the prior."""

    def body(carry: Carry, one: Stretch) -> tuple[Carry, Any]:
        carry, step = take_row(cycle, draws, carry, one.rows, scored=True)
        return carry, (step.mean, step.variance, step.diagnostics, loss.score(step, one.targets))

    def run(carry: Carry, stretch: Stretch) -> tuple[Carry, Any]:
        return lax.scan(jax.checkpoint(body, prevent_cse=False), carry, stretch)

    rows, fresh = (
        window.rows,
        begin(cycle, from_prior(cycle, draws, window.rows.interval), window.rows.interval),
    )
    carry = jax.tree.map(
        lambda a, b: jnp.where(rows.number[0] == 0, a, lax.stop_gradient(b)), fresh, before
    )
    if len(rows.number) <= _MOST_STORED:
        return run(carry, window)
    return scan_in_pieces(run, carry, window, math.isqrt(len(rows.number)))
