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

from ...base.faults import Code, combined
from ...base.types import PyTree, Scalar
from ...filters.cycle import Cycle
from ...filters.stages import Step, Weighed
from ...numerics.draws import Draws, Noise
from ...numerics.ensembles import Members, center, moments
from ...numerics.orthogonal import Basis, spanned
from ...records.layout import Layout
from ..driver import Carry
from ..filtering.keeping import Kept
from .revision import (
    Moments,
    Smoother,
    bounded_moments,
    doubting,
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


class BackwardSmoother(Smoother):
    def saved(self, layout: Layout, time: Scalar, inputs: PyTree, ensemble: Members) -> PyTree:
        return (ensemble,) * 3

    def note(self, cycle: Cycle, carry: Carry, step: Step) -> tuple[Carry, PyTree]:
        carry = doubting(carry, nonlinearity(cycle, step.weighed))
        return carry, (step.ensemble, _link(cycle, step.weighed))

    def revise(self, cycle: Cycle, draws: Draws, last: Carry, kept: Kept) -> tuple[Moments, Code]:
        return joined(_backwards(cycle, draws, kept), moments(last.ensemble)), combined()


def _backwards(cycle: Cycle, draws: Draws, kept: Kept) -> Moments:
    """The moments at each time but the last."""
    ensembles, links = kept.saved
    size, numbers = ensembles.shape[-1], jnp.arange(len(ensembles))

    def back(smoothed_basis: Basis, pair: tuple) -> tuple:
        (ensemble, own, number), (link, notes, next_number) = pair
        noise = Noise(draws.at(number))
        earlier = jnp.hstack([ensemble, cycle.mix(own.analysed, noise, own.has_data)])
        earlier = repaired(cycle, earlier, notes, Noise(draws.at(next_number)))
        earlier = _regressed(earlier, link.forecast, smoothed_basis)
        # A rotation is no news about the past, so it is undone.
        smoothed_basis = cycle.mix(earlier[:, size:], noise, own.has_data, undo=True)
        return smoothed_basis, bounded_moments(cycle, earlier[:, :size])

    earlier = jax.tree.map(lambda x: x[:-1], (ensembles, links, numbers))
    later = jax.tree.map(lambda x: x[1:], (links, kept.notes, numbers))
    return lax.scan(back, links.analysed[-1], (earlier, later), reverse=True)[1]


def _regressed(earlier: Members, basis: Basis, smoothed_basis: Basis) -> Members:
    return earlier + (smoothed_basis - basis) @ (basis.T @ center(earlier)[1])
