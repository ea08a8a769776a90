"""Fit many records in minibatches, so that no step gains by making some of them break down."""

from collections.abc import Iterator

import jax
import numpy as np
import optax
from jaxtyping import Int

from ..base.types import Numbers, PyTree
from ..numerics.draws import Key, key_words
from ..records.tables.reports import Reports
from ..runs.many.records import Records
from .curvature import Ending, unfinished
from .objective import Objective
from .search import propose, shortfall_of
from .surface import Point, Position, Surface, Trail

_FEWEST_STEPS = 10  # between two losses of all records
_RECOVERY = 1.25  # how fast the stride grows back after it has been halved


def as_records(
    times: Numbers | Records | Reports, observations: Numbers | None, inputs: PyTree
) -> tuple[Records, Numbers | None, PyTree]:
    """`times`, `observations` and `inputs`, with stacked records made into `Records`."""
    if isinstance(times, Records):
        return times, observations, inputs
    if np.ndim(observations) != 3:  # pyright: ignore[reportArgumentType]
        raise ValueError(
            "`batch_size` counts records, and there is only one. Pass `Records`, or leave it out."
        )
    count = len(observations)  # pyright: ignore[reportArgumentType]
    return Records([times] * count, observations, [inputs] * count), None, None  # pyright: ignore


def sound_records(objective: Objective) -> tuple[Objective, str] | None:
    """Without the records that break down at the start, and a warning; if only some of them do."""
    if objective.task.many is None:
        return None
    status = jax.device_get(objective._scored(objective.initial, objective.trial())[1])
    is_sound = status.ok.reshape(-1, objective.draws).all(axis=1)
    if is_sound.all() or not is_sound.any():
        return None
    return objective._of_records(np.flatnonzero(is_sound)), (
        f"Some records were left out of the fit. At its start, {objective.breakdown(status)} If "
        "they run with the fitted model and filter, fit again from there."
    )


def _batches(key: Key, count: int, size: int) -> Iterator[Int[np.ndarray, " size"]]:
    """Each pass leaves out the few that would not fill a batch, so that all have one shape."""
    generator = np.random.default_rng(np.asarray(key_words(key)))
    while True:
        yield from generator.permutation(count)[: count - count % size].reshape(-1, size)


def in_batches(
    surface: Surface, trail: Trail, optimizer: optax.GradientTransformation, steps: int, size: int
) -> Ending:
    """A step that breaks its batch is taken back, and so is a pass that breaks any record."""
    objective, count = surface.objective, surface.objective.task.records
    batches, period = _batches(objective.key, count, size), max(count // size, _FEWEST_STEPS)
    unit = np.asarray(objective.task.loss.unit(np.sum(~np.isnan(objective.record)) / count))

    def on_next_batch(position: Position) -> tuple[Point, Objective]:
        batch = objective._of_records(next(batches))
        loss, gradient, status = batch.evaluate(surface.offsets(position))
        return Point(position, float(loss), surface.flat(gradient), status), batch

    def on_all(point: Point) -> Point:
        loss, status = objective._scored(surface.offsets(point.position), objective.trial())
        return point._replace(loss=float(loss), status=jax.device_get(status))

    point, batch = on_next_batch(surface.origin)
    best = Ending(surface.check_start(on_all(point)), 0)
    state = kept = optimizer.init(objective.initial)
    stride, gain, recent = 1.0, 0.0, [point]
    trail.add(best.point)
    for step in range(1, steps + 1):
        at = (
            surface.offsets(point.position),
            np.asarray(point.loss),
            surface.offsets(point.gradient),
        )
        change, state = propose(optimizer, batch, state, at, unit)
        trial, other = on_next_batch(point.position + stride * surface.flat(change))
        if rejected := not trial.is_finite:
            stride /= 2
        else:
            point, batch, stride = trial, other, min(1.0, stride * _RECOVERY)
        shown, recent = point, [*recent[1 - _FEWEST_STEPS :], point]
        if step % period == 0 or step == steps:
            shown = on_all(point)
            gain = best.point.loss - shown.loss
            if not shown.is_finite:
                shown, rejected, state, stride = best.point, True, kept, stride / 2
                point, batch = on_next_batch(shown.position)
            elif gain > 0:
                best, kept = Ending(shown, step), state
        trail.add(shown, rejected)
    if not np.isfinite(gain):
        return best._replace(shortfall=unfinished("its last steps made some records break down"))
    if gain > surface.grain(best.point):
        return best._replace(shortfall=unfinished("the loss of all records still fell at the end"))
    return best._replace(shortfall=shortfall_of(surface, recent))
