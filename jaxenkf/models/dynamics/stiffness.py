"""Whether a step suits its drift: neither so long that it overshoots, nor lost in rounding."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ...base.faults import Code, Doubt, combined, unless
from ...base.programs import Program
from ...base.types import Scalar, Vector
from ...records.times import Interval
from .solvers import Solver

Drift = Callable[[Scalar, Vector], Vector]
Changes = Float[Array, "powers d"]
Verdict = Bool[Array, ""]

_POWERS = 4
_MOST_BEND = 0.4  # of the drift's size, away from a straight line in time


def _changes(drift: Drift, state: Vector, part: Interval) -> Changes:
    """An Euler step's change, then how much each change alters the next: a power iteration.

    Derivatives are used in place of differences, so the drift sees no state but this one.
    """
    slope, derivative = jax.linearize(drift, part.start, state)

    def power(change: Vector, elapsed: Scalar) -> tuple[Vector, Vector]:
        later = part.length * derivative(elapsed, change)
        return later, later

    change = part.length * slope
    later = lax.scan(power, change, jnp.zeros(_POWERS).at[0].set(part.length))[1]
    return jnp.concatenate([change[None], later])


def _overshoots(changes: Changes, solver: Solver) -> Verdict:
    """Changes two powers apart are compared, since an oscillation is then back in its units."""
    early, late = changes[1:3], changes[3:5]
    size = jnp.sum(jnp.abs(early))
    grows = jnp.sum(jnp.abs(late)) > solver.reach**2 * size
    return grows | (-jnp.sum(late * jnp.sign(early)) > solver.turn**2 * size)


def _skips_forcing(drift: Drift, state: Vector, part: Interval) -> Verdict:
    """Judged inside the step, so that a switch at one of its ends does not count."""
    times = part.start + part.length * jnp.array([1 / 6, 1 / 2, 5 / 6])
    slopes = jax.vmap(drift, (0, None))(times, state)
    bend = jnp.abs(slopes[1] - (slopes[0] + slopes[2]) / 2)
    return jnp.sum(bend) > _MOST_BEND * jnp.sum(jnp.abs(slopes).max(axis=0))


def _stalls(changes: Changes, state: Vector, taken: Scalar) -> Verdict:
    change = changes[0]
    lost = jnp.abs(lax.optimization_barrier(state + change) - state - change)
    # A change that fades, as near an equilibrium, does not add up over the steps.
    persists = taken * jnp.abs(changes[1:3]).max(axis=0) <= jnp.abs(change)
    adds_up = taken * lost > 4 * jnp.finfo(state.dtype).eps * jnp.abs(state)
    return jnp.any(persists & adds_up & (lost > 0.05 * jnp.abs(change)))


def noise_doubts(variances: Vector, state: Vector, taken: Scalar) -> Code:
    """For noise that rounding loses at each step, though the steps' sum would count."""
    spacing = (jnp.finfo(state.dtype).eps * state) ** 2
    is_lost = (4 * variances < spacing) & (taken * variances > spacing)
    return unless(~jnp.any(is_lost), Doubt.LOST_STEPS)


def step_doubts(
    program: Program, solver: Solver, state: Vector, part: Interval, taken: Scalar
) -> Code:
    """Only the rows marked `probed` pay for this."""
    if part.probed is None or not program.is_pure or program.uses("custom_vjp"):
        return combined()
    state, part = lax.stop_gradient((state, part))

    def drift(time: Scalar, state: Vector) -> Vector:
        return program.run((time,), part.held, state, frozen=True)

    def probe() -> Code:
        changes = _changes(drift, state, part)
        too_long = _overshoots(changes, solver)
        if program.reads(0):
            too_long |= _skips_forcing(drift, state, part)
        stalls = _stalls(changes, state, taken)
        return combined(unless(~too_long, Doubt.LONG_STEP), unless(~stalls, Doubt.LOST_STEPS))

    try:
        return lax.cond(part.probed, probe, combined)
    except (NotImplementedError, TypeError, ValueError):  # a drift need not have a derivative
        return combined()
