"""Stochastic differential equations."""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..base.checks import check_callable, check_count, check_type
from ..base.errors import Code, ErrorCode, combined, finite, flag_unless
from ..base.parts import fixed_field, function_field, is_literally
from ..base.types import GivenCov, Index, PyTree, Scalar, UserFunction
from ..numerics.covariance import variances
from ..numerics.draws import Noise
from ..numerics.ensembles import Members
from ..records.containers import array_field
from ..records.layout import Layout
from ..records.times import Interval
from .dynamics import (
    SLACK,
    AddNoise,
    Dynamics,
    Euler,
    Forcing,
    Solver,
    Stepper,
    add_samples,
    check_max_gap,
    check_step_count,
    check_step_length,
    check_unless_a_field,
    noise_doubts,
    step_doubts,
)
from .functions import Context, FlatFunction, flat_state, lined_up, real_array
from .milstein import Milstein, commutes, derivatives
from .outside.simulator import returning_state


class SDE(Dynamics):
    """The Itô equation `dX = drift(t, X) dt + cov^(1/2) dW`.

    Attributes:
        drift: A function of `(t, x)` for one state, whose result has the state's form.
        cov: The noise covariance per unit time. A function of `t` is called at a substep's start.
        diffusion: A function of `(t, x)` that gives a `(d, noise dimension)` matrix, or the state's
            form with such a last axis, in place of `cov^(1/2)`.
        solver: `Euler()` or `RK4()`, for the drift, or `Milstein()`.
        substeps: How many equal steps are taken between two times.
        max_step: With this, each gap takes the fewest equal steps that are no longer, and at least
            `substeps`.
        max_gap: The longest gap between two times. A reverse gradient through `max_step` needs
            it if the times are traced. A longer gap is a breakdown.
    """

    drift: UserFunction = function_field()
    cov: GivenCov = array_field("covariance", 0.0)
    diffusion: UserFunction | None = function_field(None, kw_only=True)
    solver: Solver = eqx.field(default=Euler(), kw_only=True)
    substeps: int = eqx.field(default=1, kw_only=True, static=True)
    max_step: float | None = fixed_field(None, kw_only=True)
    max_gap: float | None = fixed_field(None, kw_only=True)

    def __check_init__(self) -> None:
        check_callable("drift", self.drift, "(t, x)")
        check_type("solver", self.solver, Solver, "Euler() or RK4()")
        check_count("substeps", self.substeps)
        check_step_length("max_step", self.max_step)
        check_max_gap(self.max_gap, self.max_step)
        check_unless_a_field(self.cov_name, self.cov)
        if self.diffusion is not None:
            check_callable("diffusion", self.diffusion, "(t, x)")
            if not is_literally(self.cov, 0):
                raise ValueError("`diffusion` takes the place of `cov`. Give only one of them.")

    @property
    def is_noisy(self) -> bool:
        return self.diffusion is not None or not is_literally(self.cov, 0)

    @property
    def step_length(self) -> float | None:
        return None if self.max_step is None else float(self.max_step)

    def count(self, length: Scalar) -> tuple[Index, Code]:
        if self.step_length is None:
            return int(self.substeps), combined()
        needed = jnp.ceil(lax.stop_gradient(length) / self.step_length * (1 - SLACK))
        return jnp.maximum(needed.astype(jnp.int32), np.int32(self.substeps)), combined()

    def check_gaps(self, intervals: Interval) -> None:
        check_step_count("max_step", self.step_length, intervals)

    def stepper(self, layout: Layout, context: Context, add_noise: AddNoise) -> "SDEStepper":
        return SDEStepper(self, layout, context, add_noise)

    def noise_dimension(self, dimension: int) -> int:
        """How many Brownian motions drive a vector state of this dimension."""
        return self.stepper(Layout.flat(dimension), Context(), add_samples).noise_dimension

    def move(self, ensemble: Members, time: Scalar, step: Scalar) -> Members:
        """One substep of the drift alone, where states are vectors."""
        stepper = SDEStepper(self, Layout.flat(ensemble.shape[1]), Context(), add_samples)
        return stepper.move(ensemble, time, step)


class SDEStepper(Stepper):
    independent: Callable[[Interval], Forcing] | None = None
    """With a `cross_cov`, the part of the noise that the observations do not share."""

    def __init__(self, sde: SDE, layout: Layout, context: Context, add_noise: AddNoise) -> None:
        self._sde, self._add_noise, context = sde, add_noise, context.of_dynamics
        self._forcing, self.noise_dimension = sde.forcing(layout, context), layout.size
        read = functools.partial(flat_state, "drift", layout)
        drift = returning_state(lined_up(sde.drift, layout.names, layout.names), layout)
        self._drift = FlatFunction("drift", drift, read, context, layout=layout)
        self._diffusion = None
        if sde.diffusion is not None:
            read = functools.partial(_read_diffusion, layout)
            self._diffusion = FlatFunction("diffusion", sde.diffusion, read, context, layout=layout)
            self.noise_dimension = self._diffusion.shape[1]

    def move(self, ensemble: Members, time: Scalar, step: Scalar, inputs: PyTree = None) -> Members:
        """One step of the drift alone."""
        return self._sde.solver.step(
            lambda t, states: self._drift.each((t,), inputs, states), time, ensemble, step
        )

    def _noise(self, ensemble: Members, part: Interval) -> tuple[Forcing, Code]:
        if self._diffusion is None:
            own = self.independent
            forcing = self._forcing(part.start, part.held) if own is None else own(part)
            return forcing, flag_unless(finite(forcing.root), ErrorCode.MODEL_COV)
        roots = self._diffusion.each((part.start,), part.held, ensemble)
        forcing = Forcing(jnp.einsum("mdk,mek->de", roots, roots) / len(roots), roots)
        if not isinstance(self._sde.solver, Milstein):
            return forcing, combined()
        diffusion = functools.partial(self._diffusion.one, (part.start,), part.held)
        slopes = jax.vmap(functools.partial(derivatives, diffusion))(ensemble)
        fault = flag_unless(commutes(roots, slopes, part.length), ErrorCode.NOT_COMMUTING)
        return forcing._replace(slopes=slopes), fault

    def step(
        self, ensemble: Members, part: Interval, noise: Noise, number: Index
    ) -> tuple[Members, Code]:
        moved = self.move(ensemble, part.start, part.length, part.held)
        if not self._sde.is_noisy:
            return moved, combined()
        forcing, invalid = self._noise(ensemble, part)
        normal = functools.partial(noise.normal, "model", number=number)
        forcing = forcing._replace(duration=part.length)
        moved, code = self._add_noise(ensemble, moved, forcing, normal)
        return moved, combined(invalid, code)

    def review(self, ensemble: Members, part: Interval, taken: Scalar) -> Code:
        functions = [each for each in (self._drift, self._diffusion) if each is not None]
        lost = combined()
        if self._diffusion is None and self._sde.is_noisy:
            spread = variances(self._forcing.cov(part.start, part.held))
            lost = noise_doubts(part.length * spread, ensemble[0], taken)
        return combined(
            lost,
            *(each.doubts(part.length, (part.start,), part.held, ensemble) for each in functions),
            self._forcing.doubts(part.length, part.start, part.held),
            step_doubts(self._drift.program, self._sde.solver, ensemble[0], part, taken),
        )


def _read_diffusion(layout: Layout, roots: PyTree) -> Float[Array, "d noises"]:
    if not layout.is_flat:
        return jax.vmap(functools.partial(flat_state, "diffusion", layout), -1, -1)(roots)
    roots = real_array("diffusion", roots)
    if roots.ndim != 2 or len(roots) != layout.size:
        raise ValueError(
            f"`diffusion` must return a matrix of shape ({layout.size}, noise dimension), not "
            f"{roots.shape}. For independent noises, return jnp.diag(v)."
        )
    return roots
