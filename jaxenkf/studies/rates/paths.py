"""One replicate of a coupled study, kept whole so that it can be looked at."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np

from ...base.results import Report, Result, Table, draw
from ...base.types import AnyArray
from ...filters.enkf import EnKF
from ...models.model import Model
from ...numerics.draws import Draws, Key
from ...replicates.runner import run_single
from ...replicates.watch import watching
from .coupling import Coupling, couple, coupled_scan
from .grid import read_grid

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class CoupledPath(Result):
    """A signal, a filter's limit, and the filter at several steps, at every reference time.

    States are flat. `model.layout.unflatten` gives them the prior's form.

    Attributes:
        times: The reference times.
        steps: The step sizes.
        signal: `(times, d)`.
        limit: `(times, members, d)`.
        ensembles: `(steps, times, members, d)`: the latest analysis at each step size.
        ok: `(steps,)`: whether that filter and the limit stayed finite.
    """

    times: AnyArray
    steps: AnyArray
    signal: AnyArray
    limit: AnyArray
    ensembles: AnyArray
    ok: AnyArray

    @np.errstate(all="ignore")
    def report(self) -> Report:
        errors = np.sum((np.asarray(self.ensembles) - np.asarray(self.limit)) ** 2, axis=(2, 3))
        rows = [
            [f"{step:.4g}", f"{error.max():.4g}", f"{error[-1]:.4g}", "no" if ok else "yes"]
            for step, error, ok in zip(self.steps, errors, self.ok, strict=True)
        ]
        return [
            "One coupled path.",
            Table(["step", "largest error", "final error", "diverged"], rows),
        ]

    def plot(self, ax: "Axes | None" = None, *, member: int = 0, component: int = 0) -> "Axes":
        """Draw one member of the limit, and the same member at each step size."""
        return draw(self, ax, member=member, component=component)


def _path(coupling: Coupling, draws: Draws, _: None) -> tuple[AnyArray, ...]:
    (signal, limit, ensembles), last = coupled_scan(coupling, draws, lambda now: now[1:4])
    ok = jnp.isfinite(last.analyses).all(axis=(1, 2)) & jnp.isfinite(last.limit).all()
    return signal, limit, ensembles.swapaxes(0, 1), ok


def coupled_path(
    model: Model,
    filter: EnKF,
    *,
    horizon: float,
    steps: Sequence[float],
    reference_step: float,
    key: Key,
) -> CoupledPath:
    """Replicate 0 of the `convergence_study` with the same arguments, with all its ensembles."""
    grid = read_grid(horizon, steps, reference_step)
    coupling = couple(model, filter, grid)
    with watching(model):
        paths = run_single(_path, (coupling,), key)
    return CoupledPath(grid.reference_step * np.arange(grid.count + 1), grid.steps, *paths)
