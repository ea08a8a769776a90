"""Measure how fast a filter approaches its continuous limit."""

from collections.abc import Sequence

import jax.numpy as jnp

from ...base.checks import check_type
from ...base.faults import combined
from ...base.storage import PathLike
from ...base.types import Index
from ...filters.enkf import EnKF
from ...models.model import Model
from ...numerics.draws import Draws, Key
from ...numerics.fusion import once
from ...replicates.footprint import check_memory
from ...replicates.outcome import Outcome
from .. import trust
from ..sampling import Experiment, Sampling
from .claims import claims
from .convergence_result import ConvergenceStudy
from .coupling import Coupling, couple, coupled_scan
from .grid import on_own_grid, read_grid
from .measures import Measure, SquaredError, spread, squared_distance

_BYTES_OF_AN_ERROR = 64  # at the least, for one step and time, in the sums and their copies


def _replicate(coupling: Coupling, measure: Measure, draws: Draws, _: Index) -> Outcome:
    grid = coupling.grid
    watched, last = coupled_scan(coupling, draws, measure.watch)
    curve, distance = measure.curve(watched, coupling), squared_distance(last)
    nothing = -jnp.inf if measure.in_logarithms else 0
    sup_all = jnp.max(curve, axis=0)
    own = on_own_grid(grid.ratios, grid.count, grid.block)
    # NaN stays in a run, so the last error shows it.
    ok = (sup_all < jnp.inf) & jnp.isfinite(distance) & jnp.isfinite(last.signal).all()
    kept = {
        "ok": ok,
        "doubts": combined(*last.doubts),
        "final": curve[-1],
        "sup_all": sup_all,
        "sup_grid": jnp.max(jnp.where(own, curve[:: grid.block], nothing), axis=0),
        "spread": spread(last.limit),
        "distance": distance,
        # Each step rounds by about eps / 4, and these errors add up like a random walk.
        "rounding": grid.count * jnp.sum((jnp.finfo(curve.dtype).eps / 4 * last.limit) ** 2),
    }
    ceiling = once(jnp.where(ok, jnp.inf, nothing))[None]  # which vectorizes, as flags do not
    curve = jnp.where(curve < ceiling, curve, ceiling)
    return Outcome(kept, (), curve) if measure.in_logarithms else Outcome(kept, curve)


def experiment_of(coupling: Coupling, measure: Measure = SquaredError()) -> Experiment:
    check_type("measure", measure, Measure, "SquaredError() or FractionalError(0.5)")
    grid, settings = coupling.grid, coupling.settings | {"measure": measure}
    check_memory(_BYTES_OF_AN_ERROR * grid.count * len(grid.ratios), "The results")
    arguments = coupling, measure
    return Experiment(ConvergenceStudy.kind, _replicate, arguments, (0, grid.horizon), settings)


def run_study(experiment: Experiment, sampling: Sampling) -> ConvergenceStudy:
    coupling, measure = experiment.arguments
    grid, filter = coupling.grid, coupling.discrete.filter
    outcome, cautions = sampling.run(experiment)
    return ConvergenceStudy(
        steps=grid.steps,
        sums=outcome.log_summed if measure.in_logarithms else outcome.summed,
        **outcome.kept,
        horizon=grid.horizon,
        reference_step=grid.reference_step,
        filter_name=filter.name,
        members=int(filter.members),
        measure_name=measure.name,
        in_logarithms=measure.in_logarithms,
        claims=claims(filter, measure),
        cautions=(*trust.few_members(coupling.model, filter), *cautions),
    )


def convergence_study(
    model: Model,
    filter: EnKF,
    *,
    horizon: float,
    steps: Sequence[float],
    reference_step: float,
    replicates: int,
    key: Key,
    measure: Measure = SquaredError(),
    initial_gap: float | None = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
    checkpoint: PathLike | None = None,
) -> ConvergenceStudy:
    """Run a filter at several steps beside its limit, all on the same signal and noise.

    Args:
        model: An `SDE` observed through `Increments`. Time starts at 0.
        filter: The discrete filter. Its `.limit()` is the reference.
        horizon: The last time.
        steps: Step sizes that divide the horizon.
        reference_step: The limit's step, which divides each of `steps`. Make it 16 times finer
            than the finest.
        replicates: How many independent signals to run, at least 2.
        key: A JAX key.
        measure: `SquaredError()`, `MeanError()`, `FractionalError(power)` or
            `WeightedError(constants)`.
        initial_gap: An exponent `γ`. The filter with step `h` then starts `h ** γ` times standard
            normal noise away from the limit's ensemble.
        chunk_size: How many replicates make one piece of work. It changes no result.
        progress: Whether to show a bar. By default, only to a person who is waiting.
        checkpoint: A folder for finished chunks, from which the same call resumes.

    Warns:
        StudyWarning: For each reason not to trust the result. Its `warnings` repeats them.
    """
    coupling = couple(model, filter, read_grid(horizon, steps, reference_step), initial_gap)
    sampling = Sampling(replicates, key, chunk_size, progress, checkpoint)
    return trust.announced(run_study(experiment_of(coupling, measure), sampling))
