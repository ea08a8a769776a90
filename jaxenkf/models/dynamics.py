"""The interface of dynamics, model noise, ODE solvers, and checks of the time step."""

import abc
from collections.abc import Callable
from typing import TYPE_CHECKING, ClassVar, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._jax.functions import TracedFunction
from .._jax.hints import anywhere_mapped, barrier, materialize
from ..base.checks import check_scalar, finite_shape
from ..base.errors import Code, combined, flag_unless
from ..base.parts import Part, is_literally, is_number_list, is_traced
from ..base.types import GivenCov, Index, PyTree, Scalar, Vector
from ..base.warnings import WarningCode
from ..numerics.covariance import apply, check_cov, square_root
from ..numerics.draws import Noise
from ..numerics.ensembles import Members
from ..records.containers import with_labels
from ..records.layout import Layout
from ..records.times import Interval
from .functions import Context, Schedule

SLACK = 1e-6  # of a step: by how much rounding may have changed a gap
_POWERS = 4
_FEW_NUMBERS = 8
_MOST_BEND = 0.4  # of the drift's size, away from a straight line in time


Normal = Callable[[tuple[int, ...]], Float[Array, "..."]]


class Forcing(NamedTuple):
    """The model noise of one step.

    Attributes:
        cov: Its covariance, averaged over members: a vector of variances or a matrix.
        root: A root of `cov`, or one `(d, noise dimension)` matrix for each member.
        duration: The time over which it acts, or `None` if it is added at once.
        slopes: For Milstein's correction: each member's derivative of column `k` along column `j`.
    """

    cov: Float[Array, "..."]
    root: Float[Array, "..."]
    duration: Scalar | None = None
    slopes: Float[Array, "members j d k"] | None = None

    def sample(self, normal: Normal, members: int) -> Members:
        normals = normal((members, self.root.shape[-1]))
        scale = 1 if self.duration is None else jnp.sqrt(self.duration)
        if self.root.ndim != 3:
            return apply(scale * self.root, normals)
        sample = scale * jnp.einsum("mdk,mk->md", self.root, normals)
        if self.slopes is None:
            return sample
        pairs = normals[:, :, None] * normals[:, None] - jnp.eye(normals.shape[1])[None]
        return sample + scale**2 / 2 * jnp.einsum("mjdk,mjk->md", self.slopes, pairs)


AddNoise = Callable[[Members, Members, Forcing, Normal], tuple[Members, Code]]


def add_samples(
    before: Members, moved: Members, forcing: Forcing, normal: Normal
) -> tuple[Members, Code]:
    return moved + forcing.sample(normal, len(moved)), combined()


class Stepper(abc.ABC):
    """Dynamics on flat ensembles. It is built before the scan, so that Q is factored once."""

    noise_dimension: int

    @abc.abstractmethod
    def step(
        self, ensemble: Members, part: Interval, noise: Noise, number: Index
    ) -> tuple[Members, Code]:
        """Advance the ensemble over `part`, which is substep `number` of a forecast interval."""

    def review(self, ensemble: Members, part: Interval, taken: Scalar) -> Code:
        """Warning codes for a forecast's first substep, which is about step `taken` of the run."""
        return combined()


class Dynamics(Part):
    if TYPE_CHECKING:  # a type checker would take an annotation for the first field
        cov = cast(GivenCov, 0.0)
    else:
        cov: eqx.AbstractVar[GivenCov]

    @abc.abstractmethod
    def stepper(self, layout: Layout, context: Context, add_noise: AddNoise) -> Stepper: ...

    @abc.abstractmethod
    def count(self, length: Scalar) -> tuple[Index, Code]:
        """How many equal steps cross a gap: a Python number if that never varies."""

    @abc.abstractmethod
    def check_gaps(self, intervals: Interval) -> None:
        """Refuse times that it cannot step through."""

    @property
    @abc.abstractmethod
    def step_length(self) -> float | None:
        """The longest step that it takes, if the number of steps depends on the gap."""

    @property
    def is_noisy(self) -> bool:
        return not is_literally(self.cov, 0)

    @property
    def cov_name(self) -> str:
        return f"{type(self).__name__}.cov"

    def forcing(self, layout: Layout, context: Context) -> Schedule[Forcing]:
        cov = with_labels(self, "cov")
        return Schedule(self.cov_name, cov, layout, lambda x: Forcing(x, square_root(x)), context)


def check_step_length(name: str, length: float | None) -> None:
    if is_traced(length):
        raise TypeError(f"`{name}` must be a fixed number: it sets how many steps are taken.")
    if length is not None:
        check_scalar(name, length)


def check_max_gap(gap: float | None, step: float | None) -> None:
    check_step_length("max_gap", gap)
    if gap is not None and step is not None and gap / step >= 2**30:
        raise ValueError(
            f"`max_gap` is {gap:g}, which would take {gap / step:.3g} steps of {step:g}. Give the "
            "longest gap that can occur."
        )


def check_step_count(name: str, length: float | None, intervals: Interval) -> None:
    if length is not None and (count := intervals.length.max() / length) >= 2**31 - 1:
        raise ValueError(
            f"`{name}` is {length:g}, so the longest gap in `times` would take {count:.3g} steps. "
            "Check that both are in the same unit."
        )


def check_unless_a_field(name: str, cov: PyTree) -> None:
    """Check a `cov` now, unless it may be a field of variances, which only the `Model` can tell."""
    if callable(cov) or is_traced(cov):
        return
    if is_number_list(cov) and np.ndim(cov) == 2 and len(cov) == len(cov[0]):
        check_cov(name, cov, definite=False)
    elif jax.tree_util.all_leaves([cov]) and not hasattr(cov, "keys"):
        shape = np.shape(cov)
        is_matrix = len(shape) == 2 and shape[0] == shape[1] and (np.asarray(cov) < 0).any()
        if not shape or (is_matrix and finite_shape(name, cov)):
            check_cov(name, cov, definite=False)
        elif len(shape) == 1:  # NaN may mark cells that are no part of the state
            check_cov(name, np.nan_to_num(np.asarray(cov, float)), definite=False)


States = Float[Array, "..."]
Field = Callable[[Scalar, States], States]


class Solver(Part):
    """How an `SDE` integrates its drift. Noise is added afterwards, as in Euler–Maruyama."""

    reach: ClassVar[float] = 1.05
    """The step times the drift's fastest rate, beyond which the result is far off."""
    turn: ClassVar[float] = 0.6
    """The same for an oscillation: the angle that one step may turn through."""

    @abc.abstractmethod
    def step(self, drift: Field, t: Scalar, x: States, h: Scalar) -> States:
        """The state at `t + h`."""


class Euler(Solver):
    """The explicit Euler step, as in the paper."""

    def step(self, drift: Field, t: Scalar, x: States, h: Scalar) -> States:
        return x + h * drift(t, x)


class RK4(Solver):
    """The classical Runge–Kutta step of order four."""

    reach: ClassVar[float] = 2.2
    turn: ClassVar[float] = 2.2

    def step(self, drift: Field, t: Scalar, x: States, h: Scalar) -> States:
        def stage(time: Scalar, state: States) -> States:
            is_tiny = jnp.size(state) <= _FEW_NUMBERS  # which cost less to recompute than to store
            return materialize(drift(time, state if is_tiny else materialize(state)))

        k1 = stage(t, x)
        k2 = stage(t + h / 2, x + h / 2 * k1)
        k3 = stage(t + h / 2, x + h / 2 * k2)
        k4 = stage(t + h, x + h * k3)
        return x + h / 6 * (k1 + 2 * (k2 + k3) + k4)


Drift = Callable[[Scalar, Vector], Vector]
Changes = Float[Array, "powers d"]
Verdict = Bool[Array, ""]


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
    """Whether the step is too long for the fastest decay or oscillation of the drift.

    Iterates two apart are compared, since an oscillation swaps its components in between.
    """
    early, late = changes[1:3], changes[3:5]
    size = jnp.sum(jnp.abs(early))
    grows = jnp.sum(jnp.abs(late)) > solver.reach**2 * size
    return grows | (-jnp.sum(late * jnp.sign(early)) > solver.turn**2 * size)


def _skips_forcing(drift: Drift, state: Vector, part: Interval) -> Verdict:
    """Whether the drift varies too fast in time for this step.

    Only interior times are sampled, so that a switch at either end does not count.
    """
    times = part.start + part.length * jnp.array([1 / 6, 1 / 2, 5 / 6])
    slopes = jax.vmap(drift, (0, None))(times, state)
    bend = jnp.abs(slopes[1] - (slopes[0] + slopes[2]) / 2)
    return jnp.sum(bend) > _MOST_BEND * jnp.sum(jnp.abs(slopes).max(axis=0))


def _stalls(changes: Changes, state: Vector, taken: Scalar) -> Verdict:
    """Whether rounding loses a part of each step's change that adds up over `taken` steps."""
    change = changes[0]
    lost = jnp.abs(barrier(state + change) - state - change)
    # A change that fades, as near an equilibrium, does not add up over the steps.
    persists = taken * jnp.abs(changes[1:3]).max(axis=0) <= jnp.abs(change)
    adds_up = taken * lost > 4 * jnp.finfo(state.dtype).eps * jnp.abs(state)
    return jnp.any(persists & adds_up & (lost > 0.05 * jnp.abs(change)))


def noise_doubts(variances: Vector, state: Vector, taken: Scalar) -> Code:
    """Flag model noise that is lost to rounding in each step, though its sum would matter."""
    spacing = (jnp.finfo(state.dtype).eps * state) ** 2
    is_lost = (4 * variances < spacing) & (taken * variances > spacing)
    return flag_unless(~jnp.any(is_lost), WarningCode.LOST_STEPS)


def step_doubts(
    program: TracedFunction, solver: Solver, state: Vector, part: Interval, taken: Scalar
) -> Code:
    """Flag a step that is too long or lost to rounding. Only rows marked `probed` are tested."""
    if (probed := part.probed) is None or not program.is_pure or program.uses("custom_vjp"):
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
        return combined(
            flag_unless(~too_long, WarningCode.LONG_STEP),
            flag_unless(~stalls, WarningCode.LOST_STEPS),
        )

    try:
        # Records have times of their own, and the test must stay a branch when they are mapped.
        return jnp.where(probed, lax.cond(anywhere_mapped(probed), probe, combined), 0)
    except (NotImplementedError, TypeError, ValueError):  # a drift need not have a derivative
        return combined()
