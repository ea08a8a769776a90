"""Run a record so that its gradient is cut into windows, and recomputed in segments."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from ..filters.cycle import Cycle
from ..filters.driver import Carry, Row, take_row
from ..numerics.draws import Draws
from .losses import Loss

_RESIDUALS_PER_ROW = 32  # roughly how many ensembles' worth of memory a row's gradient needs


def segment_length(rows: int) -> int:
    """Balances one ensemble for each segment against all that one segment's rows need."""
    return max(1, round(math.sqrt(rows / _RESIDUALS_PER_ROW)))


def drive_in_segments(
    cycle: Cycle, draws: Draws, carry: Carry, rows: Row, targets: Any, loss: Loss, window: int
) -> tuple[Carry, Any]:
    """Each row's mean, variance, diagnostics and score. Memory grows as the root of the length."""
    count = len(rows.number)
    length = segment_length(count)

    def body(carry: Carry, inputs: tuple[Row, Any]) -> tuple[Carry, Any]:
        row, target = inputs
        cut = (row.number > 0) & (row.number % window == 0)
        ensemble = jnp.where(cut, lax.stop_gradient(carry.ensemble), carry.ensemble)
        carry, step = take_row(cycle, draws, carry._replace(ensemble=ensemble), row, scored=True)
        return carry, (step.mean, step.variance, step.diagnostics, loss.score(step, target))

    def split(x: Any, **filling: Any) -> Any:
        padded = jnp.pad(x, [(0, -count % length), *[(0, 0)] * (x.ndim - 1)], **filling)
        return padded.reshape(-1, length, *x.shape[1:])

    # A row with number 0 and no data changes nothing, so such rows fill the last segment.
    intervals, targets = jax.tree.map(lambda x: split(x, mode="edge"), (rows.interval, targets))
    rows = Row(intervals, split(rows.values, constant_values=jnp.nan), split(rows.number))
    segment = jax.checkpoint(lambda carry, inputs: lax.scan(body, carry, inputs), prevent_cse=False)
    carry, stacked = lax.scan(segment, carry, (rows, targets))
    return carry, jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], stacked)
