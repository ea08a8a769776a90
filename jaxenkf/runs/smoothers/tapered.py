"""The backward smoother with localization: a regression whose covariances are tapered."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from ...base.faults import Code, Doubt, unless
from ...base.types import PyTree, Scalar
from ...filters.cycle import Cycle
from ...filters.inflation.relaxation import spread_ratio
from ...filters.localization.taper import Taper
from ...filters.stages import Step
from ...numerics.draws import Draws, Noise
from ...numerics.ensembles import Members, center, covariance, moments, variance
from ...numerics.roots import nonzero, safe_sqrt
from ...numerics.solves import Square, checked_inverse
from ...records.layout import Layout
from ..driver import Carry
from ..filtering.keeping import Kept
from .flow import carried
from .revision import Moments, Smoother, bounded_moments, joined, repaired

_ROUNDING = 16  # machine epsilons


def _state_weights(taper: Taper) -> Square:
    """The taper between variables, made semidefinite, which a wide one on a ring is not."""
    weights = taper.between("state", "state")
    return weights + jnp.maximum(0, -jnp.linalg.eigvalsh(weights)[0]) * jnp.eye(len(weights))


def _regress(
    earlier: Members, forecast: Members, change: Members, weights: Square
) -> tuple[Members, Bool[Array, ""]]:
    """The change of an earlier ensemble that goes with a change of its forecast, if it is precise.

    With both covariances tapered alike, the recursion cannot amplify a change. Each earlier
    variable's taper is centred where the flow has taken it.
    """
    eps, anomalies = float(jnp.finfo(forecast.dtype).eps), center(forecast)[1]
    rounding = _ROUNDING * eps * jnp.abs(forecast).max(axis=0)
    spread = safe_sqrt(variance(anomalies))
    scale = jnp.where(spread > rounding, 1 / nonzero(spread), 0)  # a constant says nothing
    anomalies, change = anomalies * scale[None], change * scale[None]
    tapered = weights * covariance(anomalies, anomalies)
    places, is_far = carried(earlier, forecast, weights)
    cross = covariance(anomalies, center(earlier)[1])
    cross *= jnp.where(is_far[None], weights[:, places], weights)
    # Below this eigenvalue, to keep a direction would add more error than to drop it.
    values, vectors = jnp.linalg.eigh(lax.stop_gradient(tapered))
    kept = values > eps ** (2 / 3) * values[-1]
    whiten = vectors * jnp.where(kept, lax.rsqrt(values), 0)[None]
    # This is the identity, to rounding, and carries the derivative.
    inner = checked_inverse(whiten.T @ tapered @ whiten + jnp.diag(jnp.where(kept, 0.0, 1))).matrix
    dropped = jnp.abs(change @ jnp.where(kept[None], 0, vectors)).max()
    is_precise = dropped <= jnp.linalg.norm(rounding * scale) * (1 + jnp.abs(change).max())
    return change @ whiten @ inner @ (whiten.T @ cross), is_precise


class TaperedSmoother(Smoother):
    def saved(self, layout: Layout, time: Scalar, inputs: PyTree, ensemble: Members) -> PyTree:
        return (ensemble,) * 3

    def note(self, cycle: Cycle, carry: Carry, step: Step) -> tuple[Carry, PyTree]:
        growth = spread_ratio(center(step.inflated)[1], center(step.analysed)[1])
        stages = step.weighed.forecast.ensemble, step.analysed, growth, step.weighed.has_data
        return carry, (step.ensemble, stages)

    def revise(self, cycle: Cycle, draws: Draws, last: Carry, kept: Kept) -> tuple[Moments, Code]:
        past, is_precise = _backwards(cycle, draws, kept)
        return joined(past, moments(last.ensemble)), unless(is_precise.all(), Doubt.PRECISION)


def _backwards(cycle: Cycle, draws: Draws, kept: Kept) -> tuple[Moments, Bool[Array, " times"]]:
    """The moments at each time but the last, and whether each step back was precise."""
    assert cycle.taper is not None
    weights, (ensembles, stages) = _state_weights(cycle.taper), kept.saved

    def back(change: Members, row: tuple) -> tuple:
        earlier, (forecast, analysed, growth, has_data), notes, number = row
        noise = Noise(draws.at(number))
        # Rotation and inflation are no news about the past, so they are undone first.
        change = cycle.mix(change, noise, has_data, undo=True) / growth[None]
        whole = repaired(cycle, earlier, notes, noise)
        change, is_precise = _regress(whole, forecast, analysed - forecast + change, weights)
        return whole - earlier + change, (bounded_moments(cycle, whole + change), is_precise)

    later = jax.tree.map(lambda x: x[1:], (stages, kept.notes, jnp.arange(len(ensembles))))
    return lax.scan(back, jnp.zeros_like(ensembles[0]), (ensembles[:-1], *later), reverse=True)[1]
