"""A given number of steps of a given Optax optimizer, with the same noise at each."""

import functools

import equinox as eqx
import jax
import numpy as np
import optax

from ...base.types import AnyArray, PyTree
from ..objective import Objective
from ..selection import Offsets
from .ending import Ending, unfinished
from .surface import Point, Surface, Trail

_RECOVERY = 1.25  # how fast the stride grows back after it has been halved
_RECENT = 10  # steps
_NUDGE = 0.01  # of an offset


@functools.cache
def default_optimizer(steps: int) -> optax.GradientTransformation:
    """Adam with a short memory, since gradients far from the fit are far larger than near it."""
    return optax.adam(optax.cosine_decay_schedule(0.15, steps, 0.01), b1=0.8, b2=0.9)


@eqx.filter_jit
def _propose(
    optimizer: optax.GradientTransformation,
    objective: Objective,
    state: optax.OptState,
    at: tuple[Offsets, AnyArray, Offsets],
    unit: AnyArray,
) -> tuple[PyTree, optax.OptState]:
    offsets, loss, gradient = at
    gradient = jax.tree.map(lambda x: x / unit, gradient)
    extras = {"value": loss / unit, "grad": gradient, "value_fn": lambda x: objective(x) / unit}
    return optax.with_extra_args_support(optimizer).update(gradient, state, offsets, **extras)


def _shortfall(surface: Surface, recent: list[Point]) -> str | None:
    """It names the leaves whose gradients still point one way, and steeply."""
    gradients = np.array([point.gradient for point in recent])
    one_way = (gradients > 0).all(axis=0) | (gradients < 0).all(axis=0)
    steep = _NUDGE * np.abs(gradients).min(axis=0) > surface.grain(recent[-1]) / 200
    pulled = one_way & steep
    return (
        unfinished(f"the loss still falls along {surface.names(pulled)}") if pulled.any() else None
    )


def stepwise(
    surface: Surface, trail: Trail, optimizer: optax.GradientTransformation, steps: int
) -> Ending:
    """A step that makes the filter diverge is taken back, and the next one is shorter."""
    objective, point = surface.objective, surface.check_start(surface.at(surface.origin))
    loss, observed = (
        objective.task.loss,
        np.sum(~np.isnan(objective.record)) / objective.task.records,
    )
    unit = np.asarray(loss.unit(observed))
    state, stride = optimizer.init(objective.initial), 1.0
    best, recent = Ending(point, 0), [point]
    trail.add(point)
    for step in range(1, steps + 1):
        offsets, gradient = surface.offsets(point.position), surface.offsets(point.gradient)
        at = offsets, np.asarray(point.loss), gradient
        change, state = _propose(optimizer, objective, state, at, unit)
        trial = surface.at(point.position + stride * surface.flat(change))
        setback = loss.is_setback(trial.loss, point.loss, observed)
        rejected = setback or not trial.is_finite
        point, stride = (point, stride / 2) if rejected else (trial, min(1.0, stride * _RECOVERY))
        trail.add(point, rejected)
        best = Ending(point, step) if point.loss < best.point.loss else best
        recent = [*recent[1 - _RECENT :], point]
    return best._replace(shortfall=_shortfall(surface, recent))
