"""Drive a filter's limit, and the filter at several steps, with one and the same noise."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ...base.checks import as_floats, check_scalar, check_type
from ...base.parts import Part
from ...filters.cycle import Cycle
from ...filters.enkf import EnKF
from ...filters.setting import Setting, setting_of
from ...filters.stages import Row
from ...models.dynamics.sde import SDE
from ...models.model import Model, check_model
from ...models.signal import Signal
from ...numerics.draws import Draws, Noise, draws_from
from ...numerics.ensembles import Members
from ...records.times import Interval, read_times
from ...runs.driver import begin
from .grid import Grid

Levels = Float[Array, "levels members d"]


class Snapshot(NamedTuple):
    """The coupled runs at one reference time. Each level holds its latest analysis."""

    time: Float[Array, ""]
    signal: Float[Array, " d"]
    limit: Members
    analyses: Levels
    forecasts: Levels


class Coupling(Part):
    discrete: Setting
    limit: Setting
    grid: Grid = eqx.field(static=True)
    initial_gap: float | None = eqx.field(static=True)

    @property
    def model(self) -> Model:
        return self.discrete.model


def couple(model: Model, filter: EnKF, grid: Grid, initial_gap: float | None = None) -> Coupling:
    check_model("model", model, read_times([0, grid.reference_step]).intervals)
    check_type("filter", filter, EnKF, "classical(members): the study takes its limit itself")
    limit = setting_of(model, filter.limit())
    if isinstance(model.dynamics, SDE) and model.dynamics.substeps != 1:
        raise ValueError(
            "A coupled study sets the step itself, so the SDE's `substeps` must be 1, not "
            f"{model.dynamics.substeps}. Choose smaller `steps` in its place."
        )
    if initial_gap is not None:
        check_scalar("initial_gap", initial_gap, 0, 100, closed=True)
        initial_gap = float(initial_gap)
    return Coupling(setting_of(model, filter), limit, grid, initial_gap)


class _Runs:
    def __init__(self, coupling: Coupling, draws: Draws) -> None:
        model: Any = coupling.model
        self.grid, self.draws = coupling.grid, draws
        self.signal = Signal(model, draws)
        self.limit = Cycle(coupling.limit, complete=True, continuing=True)
        self.discrete = Cycle(coupling.discrete, complete=True, continuing=True)
        members = coupling.discrete.filter.members
        self.shapes = {
            "model": (members, self.signal.flat.stepper.noise_dimension),
            "observation": (members, self.signal.size),
        }

    def start(self, gap: float | None) -> Snapshot:
        cycle, time, steps = self.limit, jnp.zeros(()), self.grid.steps
        ensemble = cycle.model.prior.members(cycle.filter.members, self.draws, time)
        ensemble = begin(cycle, ensemble).ensemble
        levels = jnp.broadcast_to(ensemble, (len(steps), *ensemble.shape))
        if gap is not None:
            levels += (steps**gap)[:, None, None] * self.draws.stream("gap").normal(ensemble.shape)[
                None
            ]
        return Snapshot(time, self.signal.start(time), ensemble, levels, levels)

    def no_sums(self, *leading: int) -> tuple[Array, dict[str, Array]]:
        normals = {purpose: jnp.zeros((*leading, *shape)) for purpose, shape in self.shapes.items()}
        return jnp.zeros((*leading, self.signal.size)), normals

    def _interval(self, number: Array, ratio: Any) -> Interval:
        step = self.grid.reference_step
        return Interval(*(step * as_floats(x) for x in (number - ratio, number, ratio)))

    def fine_step(self, now: Snapshot, number: Array) -> tuple[Snapshot, Any]:
        """Advance the signal and the limit, and return the increments that drove the limit."""
        interval, draws = self._interval(number, 1), self.draws.at(number)
        signal, values, _ = self.signal.step(now.signal, interval, number, may_be_first=False)
        normals = {name: Noise(draws).normal(name, shape) for name, shape in self.shapes.items()}
        limit = self.limit.step(
            now.limit, Row(interval, values, number, Noise(draws, normals))
        ).ensemble
        return now._replace(time=interval.end, signal=signal, limit=limit), (values, normals)

    def coarse_steps(self, now: Snapshot, sums: Any, number: Array) -> tuple[Snapshot, Any]:
        """Advance the levels that are due. Mapped by `vmap`, every level would pay each time."""

        def level(arguments: Any) -> Any:
            ratio, analysis, forecast, (values, normals) = arguments

            def advance() -> Any:
                scaled = jax.tree.map(lambda total: total * lax.rsqrt(as_floats(ratio)), normals)
                noise = Noise(self.draws.at(number), scaled)
                step = self.discrete.step(
                    analysis, Row(self._interval(number, ratio), values, number, noise)
                )
                return step.ensemble, step.weighed.forecast.ensemble, self.no_sums()

            return lax.cond(
                number % ratio == 0, advance, lambda: (analysis, forecast, arguments[3])
            )

        ratios = np.array(self.grid.ratios, number.dtype)
        analyses, forecasts, sums = lax.map(level, (ratios, now.analyses, now.forecasts, sums))
        return now._replace(analyses=analyses, forecasts=forecasts), sums


def coupled_scan(
    coupling: Coupling, draws: Draws, watch: Callable[[Snapshot], Any], *, every_step: bool = True
) -> tuple[Any, Snapshot]:
    """Stack `watch(snapshot)` over time, from 0 to the horizon, and give the last snapshot.

    Without `every_step`, only every `grid.block`-th reference time is watched. Noise is drawn as it
    is needed, and each level keeps only the sum of what it has not used yet.
    """
    runs, grid = _Runs(coupling, draws), coupling.grid

    def block(carry: Any, done: Array) -> Any:
        before, sums = carry

        def step(carry: Any, offset: Array) -> Any:
            now = Snapshot._make([*carry[0], before.analyses, before.forecasts])
            later, increments = runs.fine_step(now, done + offset + 1)
            carry = later[:3], jax.tree.map(jnp.add, carry[1], increments)
            return carry, watch(now) if every_step else None

        offsets = jnp.arange(grid.block, dtype=done.dtype)
        (fine, gathered), seen = lax.scan(step, (before[:3], runs.no_sums()), offsets)
        sums = jax.tree.map(lambda total, more: total + more[None], sums, gathered)
        after = runs.coarse_steps(Snapshot(*fine, *before[3:]), sums, done + grid.block)
        return after, seen if every_step else jax.tree.map(lambda x: x[None], watch(before))

    carry = runs.start(coupling.initial_gap), runs.no_sums(len(grid.ratios))
    (last, _), seen = lax.scan(block, carry, jnp.arange(0, grid.count, grid.block, dtype=jnp.int32))

    def join(earlier: Array, final: Array) -> Array:
        return jnp.concatenate([earlier.reshape(-1, *final.shape), final[None]])

    return jax.tree.map(join, seen, watch(last)), last


def check_traces(coupling: Coupling) -> None:
    """Raise now what would be raised when the coupled runs are traced."""
    draws = draws_from(jax.random.key(0))
    jax.eval_shape(lambda: coupled_scan(coupling, draws, lambda now: now.time))
