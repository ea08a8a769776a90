"""For a rough or stressed loss: Adam on clipped gradients, with fresh noise at every step.

The best point seen would be the luckiest, and under chaos that lies at the edge of a cliff. So the
answer is the mean of the last steps.
"""

import jax
import numpy as np
import optax
from jaxtyping import Bool

from .ending import Ending, unfinished
from .surface import Point, Position, Surface, Trail

_STEPS, _AVERAGED, _MOST_ROUNDS = 30, 10, 8
_FIRST_RATE, _LAST_RATE = 0.3, 0.03
_MEMORY = 0.8  # of the running norm
# The loss is sharper in a model's leaves, so they move more slowly and get a second, finer round.
_COARSE, _FINE = 0.4, 0.08
_DRIFT = 0.6  # of the most that Adam can move

_ADAM = optax.scale_by_adam(b1=0.6, b2=0.9)
_normalize = jax.jit(_ADAM.update)
_COSINE = (1 + np.cos(np.pi * np.arange(_STEPS) / _STEPS)) / 2
_RATES = _LAST_RATE + (_FIRST_RATE - _LAST_RATE) * _COSINE


def _round(surface: Surface, trail: Trail, point: Point, paces: Position) -> list[Point]:
    """The last points of one fall of the rate."""
    state, norm, points = _ADAM.init(point.position), np.linalg.norm(point.gradient), []
    position, moved = point.position, True
    for rate in _RATES:
        if moved:
            size = np.linalg.norm(point.gradient)
            clipped = min(size, 2 * norm) if norm else size
            norm = _MEMORY * norm + (1 - _MEMORY) * clipped
            gradient = point.gradient * (clipped / size / norm) if size else point.gradient
            direction, state = _normalize(gradient, state)
            position = point.position - rate * paces * np.asarray(direction, float)
        else:
            position = (point.position + position) / 2
        found = surface.at(position, surface.objective.trial().renewed(len(trail)))
        moved = found.is_finite
        point = found if moved else point
        trail.add(point, rejected=not moved)
        points.append(point)
    return points[-_AVERAGED:]


def _moving(surface: Surface, points: list[Point], paces: Position) -> Bool[np.ndarray, " n"]:
    """Which coordinates kept going one way to the end, and gained by it."""
    drift = points[-1].position - points[0].position
    gain = -drift * np.median([point.gradient for point in points], axis=0)
    steady = np.abs(drift) > _DRIFT * paces * _RATES[1 - _AVERAGED :].sum()
    return steady & (gain > surface.grain(points[-1]) / 2)


def recipe(surface: Surface, trail: Trail, point: Point) -> Ending:
    paces, cause, points = np.where(surface.of_model, _COARSE, 1.0), None, [point]
    for _ in range(_MOST_ROUNDS):
        points = _round(surface, trail, points[-1], paces)
        moving, coarse = _moving(surface, points, paces), surface.of_model & (paces > _FINE)
        if sum(trail.rejected[-_AVERAGED:]) > _AVERAGED // 2:
            cause = "most of its last steps made the filter break down"
        else:
            cause = f"{surface.names(moving)} still moved at the end" if moving.any() else None
        if cause is None and not coarse.any():
            break
        paces = np.where(surface.of_model, np.where(moving, _COARSE, _FINE), paces)
    mean = np.mean([each.position for each in points], axis=0)
    point = surface.at(mean, surface.objective.trial().unstressed())
    if not np.isfinite(point.loss):
        point, cause = points[-1], "the filter breaks down at the mean of its last steps"
    trail.add(point)
    return Ending(point, len(trail) - 1, cause and unfinished(cause))
