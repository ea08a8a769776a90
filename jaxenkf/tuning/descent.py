"""Fit leaves of a model or a filter by gradient descent."""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
import optax

from ..base.checks import check_count
from ..base.faults import BreakdownError, explain
from ..base.parts import is_number
from ..base.traces import under_transformation
from ..filters.enkf import Filter
from ..models.model import Model
from ..numerics.draws import Key
from ..records.dates import TimeUnit
from ..replicates.compilation import run_once
from ..replicates.progress import progress_bar
from . import selection
from .fit import HISTORY_SIZE, Fit
from .losses import NegativeLogLikelihood
from .objective import Objective, Offsets
from .selection import Where

_RECOVERY = 1.25  # how fast the stride grows back after it has been halved


class Point(NamedTuple):
    offsets: Offsets
    loss: float
    gradient: Offsets


@functools.cache
def _default_optimizer(steps: int) -> optax.GradientTransformation:
    """Adam with a short memory, since gradients far from the fit are far larger than near it."""
    return optax.adam(optax.cosine_decay_schedule(0.15, steps, 0.01), b1=0.8, b2=0.9)


@eqx.filter_jit
def _propose(optimizer: Any, objective: Objective, state: Any, at: tuple, unit: Any) -> Any:
    offsets, loss, gradient = at
    gradient = jax.tree.map(lambda x: x / unit, gradient)
    extras = {"value": loss / unit, "grad": gradient, "value_fn": lambda x: objective(x) / unit}
    return optax.with_extra_args_support(optimizer).update(gradient, state, offsets, **extras)


def _is_finite(point: Point) -> bool:
    return all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(point))


def _first_point(objective: Objective) -> Point:
    loss, gradient, status = objective.evaluate(objective.initial)
    if status.fault:
        cause = explain(status, lambda row: f"{objective.intervals.end[row]:.12g}")
        raise BreakdownError(f"`tune` needs a start at which the filter does not diverge. {cause}")
    point = Point(objective.initial, float(loss), gradient)
    if not _is_finite(point):
        raise BreakdownError(
            f"At the start, the loss ({float(loss):g}) or its gradient is not finite. Check `loss` "
            "and the model's derivatives, shorten `window`, or start elsewhere."
        )
    return point


def _descend(objective: Objective, optimizer: Any) -> Iterator[tuple[Point, bool]]:
    """The start and then each step's point, with whether that step was taken back."""
    record = objective.record
    observed = np.sum(~np.isnan(record)) / (len(record) if record.ndim == 3 else 1)
    unit, point = np.asarray(objective.loss.unit(observed)), _first_point(objective)
    state, stride = optimizer.init(point.offsets), 1.0
    yield point, False
    while True:
        at = point.offsets, np.asarray(point.loss), point.gradient
        step, state = _propose(optimizer, objective, state, at, unit)
        offsets = jax.tree.map(lambda x, dx, size=stride: x + size * dx, point.offsets, step)
        loss, gradient = objective.value_and_grad(offsets)
        trial = Point(offsets, float(loss), gradient)
        rejected = not _is_finite(trial) or objective.loss.is_setback(
            trial.loss, point.loss, observed
        )
        point, stride = (point, stride / 2) if rejected else (trial, min(1.0, stride * _RECOVERY))
        yield point, rejected


def tune(
    model: Model,
    filter: Filter,
    times: Any,
    observations: Any,
    *,
    where: Where,
    key: Key,
    loss: Any = NegativeLogLikelihood(),
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 100,
    window: int | None = None,
    draws: int = 1,
    time_unit: TimeUnit | None = None,
    progress: bool | None = None,
) -> Fit:
    """Fit the leaves that `where` names, and return the best model and filter seen.

    Variances and widths stay positive, covariance matrices definite and relaxations in range. A
    step that makes the filter diverge is taken back, and the next one is shorter.

    Args:
        model: The model, with starting values.
        filter: The filter, with starting values.
        times: Strictly increasing numbers or dates.
        observations: A record, or several stacked as `(records, len(times), p)`.
        where: A function of `(model, filter)` that returns leaves, or modules that hold them.
        key: A JAX key. The noise is the same at every step, so that losses can be compared.
        loss: `NegativeLogLikelihood()`, `RMSE(truth)`, `CRPS(truth)`, or a function of
            `(run, model, filter)`. It is averaged over records and draws.
        optimizer: Any Optax optimizer. It moves offsets, in which 0.1 is a change of about a tenth.
            By default, Adam with a rate that falls from 0.15.
        steps: How many steps to take. Each runs over all records.
        window: How many rows a gradient may cross. By default 40, or a twentieth of a long record
            of increments. Pass `len(times)` for the exact gradient.
        draws: How many runs with independent noise to average for each record.
        time_unit: With dates, the length of one unit of the model's time.
        progress: Whether to show a bar. By default, only to a person who is waiting.

    Raises:
        BreakdownError: If the filter diverges at the starting values.
    """
    if under_transformation():
        raise ValueError("`tune` loops on the host. Inside jit, vmap or grad, use `Objective`.")
    check_count("steps", steps)
    optimizer = _default_optimizer(steps) if optimizer is None else optimizer
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError("`optimizer` must be an Optax optimizer, such as optax.adam(0.05).")
    objective = Objective(
        model, filter, times, observations,
        where=where, key=key, loss=loss, window=window, draws=draws, time_unit=time_unit,
    )  # fmt: skip
    rows, best, least = [], {}, np.inf
    with progress_bar(steps + 1, "steps", progress) as bar:
        for _, (point, rejected) in zip(
            range(steps + 1), _descend(objective, optimizer), strict=False
        ):
            values = run_once(Objective.values, objective, point.offsets)
            best, least = (values, point.loss) if point.loss < least else (best, least)
            small = {name: np.asarray(x) for name, x in values.items() if x.size <= HISTORY_SIZE}
            rows.append((point.loss, rejected, small))
            bar.set_postfix_str(f"loss {point.loss:.6g}", refresh=False)
            bar.update()
    starts = objective.starts
    best = {name: float(x) if is_number(starts[name]) else x for name, x in best.items()}
    fitted = selection.replaced(objective.leaves, model, filter, best)
    losses, rejections, history = jax.tree.map(lambda *column: np.array(column), *rows)
    return Fit(*fitted, losses, rejections, history, objective.loss.name)
