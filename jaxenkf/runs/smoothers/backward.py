"""The backward (Rauch–Tung–Striebel) smoother, which never undoes the dynamics.

The textbook form regresses each ensemble on its forecast. That inverts the dynamics, and where they
contract, each step back magnifies the rounding errors of the one before. So here the regressors are
an orthonormal basis of the forecast's anomalies. The basis goes through the row's analysis as if it
were more variables, and is then smoothed like them. A step back is a projection, which cannot grow.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from ...filters.cycle import Cycle
from ...filters.stages import Row, Step, Weighed
from ...numerics.draws import Draws, Noise
from ...numerics.ensembles import Members, center, moments
from ...numerics.orthogonal import Basis, spanned
from ..driver import Carry, drive
from .revision import (
    Filtered,
    Revision,
    bounded_moments,
    increment_of,
    joined,
    nonlinearity,
    repaired,
)


class _Link(NamedTuple):
    """A row's basis, before its analysis and after."""

    forecast: Basis
    analysed: Basis
    has_data: Bool[Array, ""]


def _link(cycle: Cycle, weighed: Weighed) -> _Link:
    forecast, evidence = weighed.forecast.ensemble, weighed.evidence
    # The gain of a continuous limit is made of the anomalies before the step.
    members, both = len(forecast), spanned(forecast, evidence.anomalies if cycle.is_limit else None)
    basis, seen = center(both[:members])[1], center(both[-members:])[1]
    return _Link(basis, basis + increment_of(cycle, weighed, seen), weighed.has_data)


def smooth_backward(cycle: Cycle, draws: Draws, carry: Carry, rows: Row) -> Revision:
    def keep(_: Row, step: Step) -> tuple:
        weighed = step.weighed
        return step.ensemble, _link(cycle, weighed), Filtered.of(step), nonlinearity(cycle, weighed)

    last, (ensembles, links, filtered, doubts) = drive(cycle, draws, carry, rows, keep)
    size = ensembles.shape[-1]

    def back(smoothed_basis: Basis, pair: tuple) -> tuple:
        (ensemble, own, number), (link, notes, next_number) = pair
        noise = Noise(draws.at(number))
        earlier = jnp.hstack([ensemble, cycle.mix(own.analysed, noise, own.has_data)])
        earlier = repaired(cycle, earlier, notes, Noise(draws.at(next_number)))
        earlier = _regressed(earlier, link.forecast, smoothed_basis)
        # A rotation is no news about the past, so it is undone.
        smoothed_basis = cycle.mix(earlier[:, size:], noise, own.has_data, undo=True)
        return smoothed_basis, bounded_moments(cycle, earlier[:, :size])

    earlier = jax.tree.map(lambda x: x[:-1], (ensembles, links, rows.number))
    later = jax.tree.map(lambda x: x[1:], (links, filtered.notes, rows.number))
    _, past = lax.scan(back, links.analysed[-1], (earlier, later), reverse=True)
    status = last.status.noting(doubts.max())
    return Revision(joined(past, moments(last.ensemble)), filtered, status)


def _regressed(earlier: Members, basis: Basis, smoothed_basis: Basis) -> Members:
    return earlier + (smoothed_basis - basis) @ (basis.T @ center(earlier)[1])
