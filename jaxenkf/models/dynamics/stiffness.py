"""Whether a step suits its drift: neither so long that it overshoots, nor lost in rounding."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ...base.faults import Code, Doubt, first, unless
from ...base.programs import Program
from ...base.types import Scalar, Vector
from ...records.times import Interval
from .solvers import Solver

_POWERS = 4


def _changes(drift: Program, state: Vector, part: Interval) -> Float[Array, "powers d"]:
    """An Euler step's change, then how much each change alters the next: a power iteration.

    Derivatives are used in place of differences, so the drift sees no state but this one.
    """
    time, step, state, inputs = lax.stop_gradient((part.start, part.length, state, part.held))
    slope, derivative = jax.linearize(
        lambda t, x: drift.run((t,), inputs, x, frozen=True), time, state
    )

    def power(change: Vector, elapsed: Scalar) -> tuple[Vector, Vector]:
        return (step * derivative(elapsed, change),) * 2

    later = lax.scan(power, step * slope, jnp.zeros(_POWERS).at[0].set(step))[1]
    return jnp.concatenate([step * slope[None], later])


def step_doubts(
    drift: Program, solver: Solver, state: Vector, part: Interval, taken: Scalar
) -> Code:
    """Only the rows marked `probed` pay for this."""

    def probe() -> Code:
        changes = _changes(drift, state, part)
        sizes = jnp.sum(jnp.abs(changes), axis=1)
        # Two powers apart, an oscillation is back in its own units.
        overshoots = sizes[3] + sizes[4] > solver.reach**2 * (sizes[1] + sizes[2])
        change, start = changes[0], lax.stop_gradient(state)
        lost = jnp.abs(lax.optimization_barrier(start + change) - start - change)
        # A change that fades, as near an equilibrium, does not add up over the steps.
        persists = taken * jnp.abs(changes[1:3]).max(axis=0) <= jnp.abs(change)
        adds_up = taken * lost > 4 * jnp.finfo(state.dtype).eps * jnp.abs(start)
        stalls = jnp.any(persists & adds_up & (lost > 0.05 * jnp.abs(change)))
        return first(unless(~overshoots, Doubt.LONG_STEP), unless(~stalls, Doubt.LOST_STEPS))

    if part.probed is None or not drift.is_pure or drift.uses("custom_vjp"):
        return first()
    try:
        return lax.cond(part.probed, probe, first)
    except (NotImplementedError, TypeError, ValueError):  # a drift need not have a derivative
        return first()
