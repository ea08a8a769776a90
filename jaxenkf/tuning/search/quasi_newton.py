"""For a smooth loss: Optax's L-BFGS on the exact gradient, checked by a Newton step.

Optax's line searches would compile the filter twice more, so this one runs on the host.
"""

import jax
import numpy as np
import optax

from .curvature import MOST_SURVEYED, survey_smooth
from .ending import Ending, unfinished
from .surface import Point, Position, Surface, Trail

MOST_STEPS = 200
_MOST_TRIALS = 12
_LONGEST = 4.0  # the most that a step adds to an offset
_DECREASE, _FLATTENING = 1e-4, 0.9  # Wolfe's conditions
_SETTLED, _WORTH_RESUMING, _NEAR = 1e-7, 1e-3, 0.5  # in grains of the loss

_LBFGS = optax.scale_by_lbfgs(memory_size=20)
_precondition = jax.jit(_LBFGS.update)


def line_search(surface: Surface, start: Point, direction: Position) -> tuple[Point, int]:
    """A point that meets Wolfe's conditions, or else the lowest met; and the trials it took."""
    slope, best = start.gradient @ direction, start
    if not slope < 0:
        return start, 0
    longest = _LONGEST / np.abs(direction).max()
    low, high, length, trials = 0.0, np.inf, min(1.0, longest / 2), 0
    while trials < _MOST_TRIALS and -slope * (high - low) > surface.rounding(start):
        point, trials = surface.exactly_at(start.position + length * direction), trials + 1
        if point.is_finite and point.loss < min(best.loss, start.loss + _DECREASE * length * slope):
            low, best = length, point
            if point.gradient @ direction >= _FLATTENING * slope or length >= longest:
                break
        else:
            high = length
        length = min(4 * length, longest) if high == np.inf else low + (high - low) / 3
    return best, trials


def _descend(surface: Surface, trail: Trail, point: Point) -> Point:
    """Until two steps in a row gain nothing, the loss turns rough, or the steps run out."""
    state, idle = None, 0
    while idle < 2 and len(trail) <= MOST_STEPS:
        fresh = state is None
        direction, state = _precondition(
            point.gradient, _LBFGS.init(point.position) if fresh else state, point.position
        )
        found, trials = line_search(surface, point, -np.asarray(direction, float))
        least = max(_SETTLED * surface.grain(point), surface.rounding(point))
        idle = idle + 1 if point.loss - found.loss <= least else 0
        if (found.gradient - point.gradient) @ (found.position - point.position) <= 0:
            state = None  # it would learn a curvature that is not positive
        if found is not point:
            trail.add(point := found)
        if trials > 3 and surface.is_rough(point):
            break
    return point


def quasi_newton(surface: Surface, trail: Trail, point: Point) -> Ending | Point:
    """The minimum, or the point at which the loss proved too rough for this method."""
    while True:
        point = _descend(surface, trail, point)
        step = len(trail) - 1
        if surface.is_rough(point):
            return point
        if step >= MOST_STEPS:
            return Ending(point, step, unfinished(f"the loss still fell after {step} steps"))
        if len(point.position) > MOST_SURVEYED:
            return Ending(point, step)
        # L-BFGS also stalls on a plateau, as where a variance is far too small to be felt.
        survey = survey_smooth(surface, point)
        newton = line_search(surface, point, survey.newton_step)[0]
        lowest = min(newton, survey.lowest, key=lambda each: each.loss)
        grain = surface.grain(point)
        if point.loss - lowest.loss > _WORTH_RESUMING * grain + surface.rounding(point):
            trail.add(point := lowest)
        elif -point.gradient @ survey.newton_step / 2 <= _NEAR * grain:
            return Ending(point, step, None, survey)
        else:
            cause = "the loss still falls, but no step succeeds, as when the filter breaks down"
            return Ending(point, step, unfinished(cause))
