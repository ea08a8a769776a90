"""The default search: find a start that runs, and use the method that suits the loss."""

import numpy as np

from .. import domains
from .compass import compass
from .ending import Ending
from .quasi_newton import quasi_newton
from .recipe import recipe
from .surface import Point, Surface, Trail

_MOST_RETREATS = 8
_BEFORE_NARROWING = 3


def _running_start(surface: Surface) -> Point:
    """While the start breaks down, take the root of its inflation; then narrow its taper too."""
    objective = surface.objective
    trial, kinds = objective.trial().unstressed(), np.array([x.domain for x in surface.owners])
    first = point = surface.at(surface.origin, trial)
    factors, starts = kinds == "factor", surface.flat(surface.values(surface.origin))
    for count in range(1, _MOST_RETREATS + 1):
        if point.is_finite:
            return point
        position = np.where(kinds == "width", -max(0, count - _BEFORE_NARROWING) / 2, 0)
        position[factors] = domains.factor_offset(starts[factors], starts[factors] ** 0.5**count)
        if (position != point.position).any():
            point = surface.at(position, trial)
    return surface.check_start(point if point.is_finite else first)


def automatic(surface: Surface, trail: Trail) -> Ending:
    point = _running_start(surface)
    trail.add(point)
    if not surface.objective.stress:
        exact = surface.exactly_at(point.position)
        if not surface.is_rough(exact):
            found = quasi_newton(surface, trail, exact)
            if isinstance(found, Ending):
                return found
            point = surface.at(found.position)
    return compass(surface, trail, recipe(surface, trail, point))
