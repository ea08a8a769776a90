"""Where a search stopped, and what it knows of that place."""

from typing import NamedTuple

from .curvature import Survey
from .surface import Point


class Ending(NamedTuple):
    """`step` is the point's place in the trail. With no `shortfall`, the search has converged."""

    point: Point
    step: int
    shortfall: str | None = None
    survey: Survey | None = None


def unfinished(cause: str) -> str:
    return (
        f"The fit has not converged: {cause}. Go on from `fit.model` and `fit.filter` with "
        "the default `steps` and `optimizer`, start nearer, or fit fewer leaves."
    )
