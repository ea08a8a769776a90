"""Maps and random simulators."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..base.checks import check_callable
from ..base.errors import Code, ErrorCode, combined, finite, flag_unless
from ..base.parts import fixed_field, function_field
from ..base.types import GivenCov, Index, Scalar, UserFunction
from ..numerics.covariance import variances
from ..numerics.draws import Noise
from ..numerics.ensembles import Members
from ..records.containers import array_field
from ..records.layout import Layout
from ..records.times import Interval, check_resolved
from .dynamics import (
    SLACK,
    AddNoise,
    Dynamics,
    Stepper,
    check_max_gap,
    check_step_count,
    check_step_length,
    check_unless_a_field,
    noise_doubts,
)
from .functions import Context, FlatFunction, flat_state
from .outside.simulator import returning_state

_MISFIT = 1e-3  # of a step; times that were stored in float32 are off by nearly as much


class Transition(Dynamics):
    """Any map or random simulator.

    Attributes:
        step: A function `step(t0, t1, x, key)` that gives the state at `t1`. Each member and each
            step has its own key.
        cov: The covariance of noise added once per step. A function of `t` is called at `t1`.
        dt: With this, `step` advances exactly `dt`. It is repeated across a gap, with `cov` added
            each time, and a gap that `dt` does not divide is refused.
        max_gap: The longest gap between two times. A reverse gradient through `dt` needs
            it if the times are traced. A longer gap is a breakdown.
    """

    step: UserFunction = function_field()
    cov: GivenCov = array_field("covariance", 0.0)
    dt: float | None = fixed_field(None, kw_only=True)
    max_gap: float | None = fixed_field(None, kw_only=True)

    def __check_init__(self) -> None:
        check_callable("step", self.step, "(t0, t1, x, key)")
        check_step_length("dt", self.dt)
        check_max_gap(self.max_gap, self.dt)
        check_unless_a_field(self.cov_name, self.cov)

    @property
    def step_length(self) -> float | None:
        return None if self.dt is None else float(self.dt)

    def count(self, length: Scalar) -> tuple[Index, Code]:
        if self.step_length is None:
            return 1, combined()
        steps = jax.lax.stop_gradient(length) / self.step_length
        return jnp.round(steps).astype(jnp.int32), flag_unless(_is_whole(steps), ErrorCode.GAP)

    def check_gaps(self, intervals: Interval) -> None:
        if self.step_length is None:
            return check_resolved(intervals)
        check_step_count("dt", self.step_length, intervals)
        steps = intervals.length / self.step_length
        if (bad := np.flatnonzero((steps > 0) & ~_is_whole(steps))).size:
            raise ValueError(
                f"`dt` is {self.step_length:g}, which does not divide the gap of "
                f"{intervals.length[bad[0]]:.9g} before row {bad[0]} of `times`. Round the times "
                "to whole steps, or leave `dt` out and let `step` go from t0 to t1."
            )

    def stepper(self, layout: Layout, context: Context, add_noise: AddNoise) -> Stepper:
        return _TransitionStepper(self, layout, context, add_noise)


def _is_whole(steps: Array) -> Array:
    return (steps > 0.5) & (abs(steps - steps.round()) <= _MISFIT + SLACK * steps)


class _TransitionStepper(Stepper):
    def __init__(
        self, transition: Transition, layout: Layout, context: Context, add_noise: AddNoise
    ) -> None:
        self._is_noisy, self._add_noise = transition.is_noisy, add_noise
        context = context.of_dynamics
        self._forcing, self.noise_dimension = transition.forcing(layout, context), layout.size
        read = functools.partial(flat_state, "step", layout)
        step = returning_state(transition.step, layout)
        self._step = FlatFunction("step", step, read, context, times=2, layout=layout, keyed=True)

    def step(
        self, ensemble: Members, part: Interval, noise: Noise, number: Index
    ) -> tuple[Members, Code]:
        keys = noise._keys(len(ensemble), number)
        arguments = (part.start, part.end), part.held, ensemble, keys
        moved, doubts = self._step.each(*arguments), self._step.doubts(part.length, *arguments)
        if not self._is_noisy:
            return moved, doubts
        forcing = self._forcing(part.end, part.held)
        normal = functools.partial(noise.normal, "model", number=number)
        moved, code = self._add_noise(ensemble, moved, forcing, normal)
        return moved, combined(doubts, flag_unless(finite(forcing.root), ErrorCode.MODEL_COV), code)

    def review(self, ensemble: Members, part: Interval, taken: Scalar) -> Code:
        if not self._is_noisy:
            return combined()
        spread = variances(self._forcing.cov(part.end, part.held))
        doubts = self._forcing.doubts(part.length, part.end, part.held)
        return combined(doubts, noise_doubts(spread, ensemble[0], taken))
