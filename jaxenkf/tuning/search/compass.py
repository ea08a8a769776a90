"""Check a rough fit by the loss's values, and move it to a neighbour that is better.

A filter that loses the truth now and then pays dearly each time, and no gradient sees that coming.
On Lorenz-63 with three members, gradients alone stop at a third of the inflation that is needed.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .. import domains
from ..selection import Leaf
from .ending import Ending, unfinished
from .surface import Point, Position, Surface, Trail

_RUNS, _CLEAR_WINS = 8, 6
_MOST_MOVES = 24
_MOST_SINGLY = 8  # with more numbers than this, only the filter's leaves move, each as a whole
_FILTERS_STEP, _MODELS_STEP = 0.35, 0.1
_BROKEN = 1e100


class Move(NamedTuple):
    """`safety` is 1 for more spread or a narrower taper, −1 for the opposite, and otherwise 0."""

    step: Position
    safety: int


def _directions(surface: Surface) -> Iterator[tuple[Leaf, Position]]:
    if len(surface.owners) <= _MOST_SINGLY:
        yield from zip(surface.owners, np.eye(len(surface.owners)), strict=True)
        return
    starts = surface.objective.starts
    nothing = {name: np.zeros(np.shape(start)) for name, start in starts.items()}
    for leaf in (leaf for leaf in surface.objective.leaves if not leaf.is_models):
        zeros = nothing[leaf.name]
        whole = np.eye(len(zeros)) if leaf.domain == "matrix" else zeros + 1
        yield leaf, surface.flat(nothing | {leaf.name: whole})


def _moves(surface: Surface, position: Position) -> Iterator[Move]:
    values = surface.flat(surface.values(position))
    for leaf, direction in _directions(surface):
        step = direction * (_MODELS_STEP if leaf.is_models else _FILTERS_STEP)
        if isinstance(leaf.limit, float):  # near its limit, an offset hardly moves a width
            step = step / np.clip(2 * (1 - values / leaf.limit), 0.25, 1)
        safer = 0 if leaf.is_models else domains.SAFER.get(leaf.domain, 0)
        yield from (Move(sign * step, sign * safer) for sign in (1, -1))


def _losses(surface: Surface, position: Position, poll: int) -> Float[np.ndarray, " runs"]:
    objective, offsets = surface.objective, surface.offsets(position)
    trials = (objective.trial().renewed(poll).renewed(run) for run in range(_RUNS))
    losses = np.array([objective.value(offsets, trial) for trial in trials], float)
    return np.where(np.isfinite(losses), losses, _BROKEN)


def _best_move(surface: Surface, point: Point, poll: int, taken: list[Move]) -> Move | None:
    """A lower mean is enough for a safe move. Any other must also win most runs."""
    here, best, least = _losses(surface, point.position, poll), None, -surface.grain(point)
    for move in _moves(surface, point.position):
        if any(earlier.safety > 0 > earlier.step @ move.step for earlier in taken):
            continue  # what made that move worth taking may be too rare to show again
        changes = _losses(surface, point.position + move.step, poll) - here
        if changes.mean() < least and (move.safety > 0 or np.sum(changes < 0) >= _CLEAR_WINS):
            best, least = move, changes.mean()
    return best


def compass(surface: Surface, trail: Trail, ending: Ending) -> Ending:
    """A move towards the cliff goes half-way, so that a sound point is known to lie beyond."""
    if next(_directions(surface), None) is None:
        return ending
    taken: list[Move] = []
    while move := _best_move(surface, ending.point, len(trail), taken):
        if len(taken) == _MOST_MOVES:
            return ending._replace(shortfall=unfinished("points close to it have a lower loss"))
        position = ending.point.position + move.step / (2 if move.safety < 0 else 1)
        point = surface.at(position, surface.objective.trial().unstressed())
        if not np.isfinite(point.loss):
            return ending._replace(shortfall=unfinished("the filter breaks down close to it"))
        trail.add(point)
        taken.append(move)
        ending = ending._replace(point=point, step=len(trail) - 1)
    return ending
