"""How a state moves from one time to the next."""

import abc
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..base.checks import call, check_callable, check_count, check_type
from ..base.faults import Code, Fault, finite, first, unless
from ..base.parts import Part, function_field, is_literally, ranged_field
from ..numerics.covariance import apply, check_cov, square_root
from ..numerics.draws import Noise
from ..numerics.ensembles import Members
from ..records.times import Interval
from .schedules import schedule
from .solvers import Euler, Solver


class Forcing(NamedTuple):
    """The model noise of one step.

    Attributes:
        cov: Its covariance, averaged over members: a vector of variances or a matrix.
        root: A root of `cov`, or one `(d, noise dimension)` matrix for each member.
        duration: The time over which it acts, or `None` if it is added at once.
    """

    cov: Float[Array, "..."]
    root: Float[Array, "..."]
    duration: Float[Array, ""] | None = None

    def sample(self, normal: "Normal", members: int) -> Members:
        normals = normal((members, self.root.shape[-1]))
        scale = 1 if self.duration is None else jnp.sqrt(self.duration)
        if self.root.ndim == 3:
            return scale * jnp.einsum("mdk,mk->md", self.root, normals)
        return apply(scale * self.root, normals)


Normal = Callable[[tuple[int, ...]], Float[Array, "..."]]
AddNoise = Callable[[Members, Members, Forcing, Normal], tuple[Members, Code]]
Advance = Callable[[Members, Interval, Noise], tuple[Members, Code]]


def add_samples(
    before: Members, moved: Members, forcing: Forcing, normal: Normal
) -> tuple[Members, Code]:
    return moved + forcing.sample(normal, len(moved)), first()


def advance_unless(
    stay: Any, advance: Advance, ensemble: Members, interval: Interval, noise: Noise
) -> tuple[Members, Code]:
    """The prior holds at the first time, so the dynamics never see that row's empty interval."""
    if stay is False:
        return advance(ensemble, interval, noise)
    return lax.cond(stay, lambda: (ensemble, first()), lambda: advance(ensemble, interval, noise))


class Dynamics(Part):
    cov: eqx.AbstractVar[Any]

    @abc.abstractmethod
    def prepare(self, dimension: int, add_noise: AddNoise) -> Advance:
        """The function that moves an ensemble over an interval."""

    @property
    def is_noisy(self) -> bool:
        return not is_literally(self.cov, 0)

    def _forcing(self, dimension: int) -> Callable[[Float[Array, ""]], Forcing]:
        name = f"{type(self).__name__}.cov"
        return schedule(name, self.cov, dimension, lambda cov: Forcing(cov, square_root(cov)))


class SDE(Dynamics):
    """The Itô equation `dX = drift(t, X) dt + cov^(1/2) dW`.

    Attributes:
        drift: A function of `(t, x)` for one state.
        cov: The noise covariance per unit time. A function of `t` is called at a substep's start.
        diffusion: A function of `(t, x)` that gives a `(d, noise dimension)` matrix, in place of
            `cov^(1/2)`.
        solver: `Euler()` or `RK4()`, for the drift.
        substeps: How many equal steps are taken between two times.
    """

    drift: Any = function_field()
    cov: Any = ranged_field("covariance", 0.0)
    diffusion: Any = function_field(None, kw_only=True)
    solver: Solver = eqx.field(default=Euler(), kw_only=True)
    substeps: int = eqx.field(default=1, kw_only=True, static=True)

    def __check_init__(self) -> None:
        check_callable("drift", self.drift, "(t, x)")
        check_type("solver", self.solver, Solver, "Euler() or RK4()")
        check_count("substeps", self.substeps)
        if not callable(self.cov):
            check_cov("SDE.cov", self.cov, definite=False)
        if self.diffusion is not None:
            check_callable("diffusion", self.diffusion, "(t, x)")
            if not is_literally(self.cov, 0):
                raise ValueError("`diffusion` takes the place of `cov`. Give only one of them.")

    @property
    def is_noisy(self) -> bool:
        return self.diffusion is not None or not is_literally(self.cov, 0)

    def noise_dimension(self, dimension: int) -> int:
        if self.diffusion is None:
            return dimension
        return jax.eval_shape(self._diffusions, 0.0, jnp.zeros((1, dimension))).root.shape[-1]

    def move(self, ensemble: Members, time: Float[Array, ""], step: Float[Array, ""]) -> Members:
        """One substep of the drift alone."""

        def drift(t: Float[Array, ""], x: Float[Array, " d"]) -> Float[Array, " d"]:
            return _like_state("drift", call("drift", self.drift, t, x), x)

        return self.solver.step(jax.vmap(drift, (None, 0)), time, ensemble, step)

    def _diffusions(self, time: Float[Array, ""], ensemble: Members) -> Forcing:
        roots = jax.vmap(lambda x: call("diffusion", self.diffusion, time, x))(ensemble)
        if roots.ndim != 3 or roots.shape[1] != ensemble.shape[1]:
            raise ValueError(
                f"`diffusion` must return a matrix of shape ({ensemble.shape[1]}, noise "
                f"dimension), not {roots.shape[1:]}. For independent noises, return jnp.diag(v)."
            )
        return Forcing(jnp.einsum("mdk,mek->de", roots, roots) / len(roots), roots)

    def prepare(self, dimension: int, add_noise: AddNoise) -> Advance:
        forcing_at = self._forcing(dimension)

        def substep(ensemble: Members, interval: Interval, noise: Noise, number: Any) -> Any:
            step = interval.length / self.substeps
            time = interval.start + jnp.asarray(number, float) * step
            moved = self.move(ensemble, time, step)
            if not self.is_noisy:
                return moved, first()
            if self.diffusion is None:
                forcing = forcing_at(time)
                invalid = unless(finite(forcing.root), Fault.MODEL_COV)
            else:
                forcing, invalid = self._diffusions(time, ensemble), first()
            normal = functools.partial(noise.normal, "model", number=number)
            moved, fault = add_noise(ensemble, moved, forcing._replace(duration=step), normal)
            return moved, first(invalid, fault)

        def advance(ensemble: Members, interval: Interval, noise: Noise) -> tuple[Members, Code]:
            if self.substeps == 1:
                return substep(ensemble, interval, noise, 0)

            def body(carry: tuple[Members, Code], number: Any) -> Any:
                moved, fault = substep(carry[0], interval, noise, number)
                return (moved, first(carry[1], fault)), None

            recomputed = jax.checkpoint(body, prevent_cse=False)  # so no gradient stores stages
            return lax.scan(recomputed, (ensemble, first()), jnp.arange(self.substeps))[0]

        return advance


class Transition(Dynamics):
    """Any map or random simulator.

    Attributes:
        step: A function `step(t0, t1, x, key)` that gives the state at `t1`. Each member and each
            step has its own key.
        cov: The covariance of noise added once per step. A function of `t` is called at `t1`.
    """

    step: Any = function_field()
    cov: Any = ranged_field("covariance", 0.0)

    def __check_init__(self) -> None:
        check_callable("step", self.step, "(t0, t1, x, key)")
        if not callable(self.cov):
            check_cov("Transition.cov", self.cov, definite=False)

    def prepare(self, dimension: int, add_noise: AddNoise) -> Advance:
        forcing_at = self._forcing(dimension)

        def advance(ensemble: Members, interval: Interval, noise: Noise) -> tuple[Members, Code]:
            def move(x: Float[Array, " d"], key: Any) -> Float[Array, " d"]:
                moved = call("step", self.step, interval.start, interval.end, x, key)
                return _like_state("step", moved, x)

            moved = jax.vmap(move)(ensemble, noise.draws.stream("simulator").keys(len(ensemble)))
            if not self.is_noisy:
                return moved, first()
            forcing, normal = forcing_at(interval.end), functools.partial(noise.normal, "model")
            moved, fault = add_noise(ensemble, moved, forcing, normal)
            return moved, first(unless(finite(forcing.root), Fault.MODEL_COV), fault)

        return advance


def _like_state(name: str, value: Float[Array, "..."], x: Float[Array, " d"]) -> Float[Array, " d"]:
    if value.shape != x.shape:
        raise ValueError(
            f"`{name}` returned shape {value.shape} for a state of shape {x.shape}, which the "
            "prior sets. Return an array of the state's shape."
        )
    return value
