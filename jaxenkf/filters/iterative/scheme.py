"""One row of the iterative ensemble Kalman smoother (Bocquet and Sakov, 2014)."""

import equinox as eqx
import jax
import jax.numpy as jnp

from ...base.checks import as_floats
from ...base.faults import Code, Fault, combined, finite, unless
from ...numerics.draws import Noise
from ...numerics.ensembles import Members, center
from ...numerics.solves import Square
from ..analyses.evidence import Update
from ..cycle import Cycle
from ..inflation.interface import Inflation
from ..schemes import Scheme
from ..stages import Row, Step, Weighed
from .gauss_newton import Iterate, minimize, prior_coordinates
from .randomness import check_repeatable
from .window import Blend, BlendedNoise, Legs, Window, advanced, rows


class Iterated(Scheme):
    """Fit the ensemble of `lag` rows ago to this row, and run it forward to the present.

    A step's `analysed` and `inflated` hold at that earlier time.
    """

    lag: int = eqx.field(static=True)
    iterations: int = eqx.field(static=True)
    tolerance: float = eqx.field(static=True)

    def start(self, cycle: Cycle, ensemble: Members, row: Row) -> Window | None:
        if self.lag == 1:
            return None
        blank = _leg(cycle, row._replace(number=0))
        legs = jax.tree.map(lambda x: jnp.repeat(x, self.lag - 1, axis=0), blank)
        return Window(ensemble, legs, ensemble)

    def step(self, cycle: Cycle, ensemble: Members, row: Row, memory: Window | None) -> Step:
        if self.lag > 1:
            _check_window(memory, row)
        weighed = cycle.weigh(cycle.forecast(ensemble, row), row)
        start, legs = ensemble, _leg(cycle, row)
        if memory is not None:
            start, past, _ = memory.leading_to(ensemble)
            legs = past.then(legs)

        def weigh_again(coordinates: Square) -> Weighed:
            return _weigh_again(cycle, weighed, start, legs, coordinates)

        found = minimize(cycle, weighed, weigh_again, start, (self.iterations, self.tolerance))
        weighed = _as_inflated(cycle, weighed, found)
        step = _settled(cycle, weighed, start, found)
        legs = legs._replace(blends=_settled_blends(cycle, weighed, legs.blends, found))
        result, memory, code = _run_forward(cycle, weighed, step.ensemble, legs)
        code = combined(
            step.code, found.code, code, unless(finite(result), Fault.DYNAMICS),
            check_repeatable(cycle, ensemble, row, weighed.forecast.ensemble),
        )  # fmt: skip
        notes = {"iterations": found.passes, "converged": found.converged, "last_step": found.step}
        return step._replace(
            weighed=weighed, ensemble=result, memory=memory, code=code, notes=step.notes | notes
        )


def _check_window(memory: Window | None, row: Row) -> None:
    if memory is None or type(row.noise) is not Noise or row.noise.given:
        raise ValueError(
            "An `IEnKS` with a `lag` above 1 repeats earlier rows, which a study that couples "
            "runs through their noise does not keep. Use `lag=1`."
        )


def _leg(cycle: Cycle, row: Row) -> Legs:
    return Legs.of(row, cycle.filter.members, cycle.model.dynamics.is_noisy)


def _increment(coordinates: Square, prior: Members) -> Members:
    return (coordinates - prior_coordinates(len(prior))) @ center(prior)[1]


def _blended(coordinates: Square, blends: Blend | None) -> Blend | None:
    return None if blends is None else blends + jax.vmap(_increment, (None, 0))(coordinates, blends)


def _weigh_again(
    cycle: Cycle, weighed: Weighed, start: Members, legs: Legs, coordinates: Square
) -> Weighed:
    row, blends, code = weighed.row, _blended(coordinates, legs.blends), combined()
    ensemble = cycle.flat.clip(start + _increment(coordinates, start))[0]
    if len(legs.numbers) > 1:
        past = rows(legs._replace(blends=blends), slice(-1))
        path, code = past.path(cycle.flat, ensemble, row.noise.draws)
        ensemble = path[-1]
    noise = BlendedNoise.of(row.noise, None if blends is None else blends[-1])
    again = cycle.weigh(cycle.forecast(ensemble, row._replace(noise=noise)), row, weighed)
    return again._replace(code=combined(again.code, code))


def _as_inflated(cycle: Cycle, weighed: Weighed, found: Iterate) -> Weighed:
    """With the diagnostics of the forecast as an inflation before the analysis has widened it."""
    if not isinstance(cycle.filter.inflation, Inflation):
        return weighed
    forecast = weighed.forecast
    mean, anomalies = center(cycle.model.observation.gathered(forecast.predicted))
    notes = forecast.notes | {"inflation": jnp.full(forecast.ensemble.shape[1], found.factor)}
    forecast = forecast._replace(predicted=mean[None] + found.factor * anomalies, notes=notes)
    return cycle.weigh(forecast, weighed.row, weighed)


def _settled(cycle: Cycle, weighed: Weighed, start: Members, found: Iterate) -> Step:
    """Update, inflate, bound and mix the window's start."""
    at_start = weighed._replace(
        forecast=weighed.forecast._replace(ensemble=start),
        evidence=weighed.evidence._replace(anomalies=center(start)[1]),
    )
    return cycle.settle(at_start, Update(_increment(found.coordinates, start), found.misfit), None)


def _settled_blends(
    cycle: Cycle, weighed: Weighed, blends: Blend | None, found: Iterate
) -> Blend | None:
    """Do the same to the window's model noise."""
    if blends is None:
        return None
    mean, anomalies = center(found.coordinates)
    if not isinstance(cycle.filter.inflation, Inflation):
        anomalies *= jnp.where(weighed.has_data, as_floats(cycle.filter.inflation), 1)
    return _blended(cycle.mix(mean[None] + anomalies, weighed.row.noise, weighed.has_data), blends)


def _run_forward(
    cycle: Cycle, weighed: Weighed, start: Members, legs: Legs
) -> tuple[Members, Window | None, Code]:
    """The ensemble at the row's time, and the next row's window."""
    row = weighed.row
    if len(legs.numbers) > 1:
        path, code = legs.path(cycle.flat, start, row.noise.draws)
        return path[-1], Window(path[0], rows(legs, slice(1, None)), path[-1]), code
    blend, moves = None if legs.blends is None else legs.blends[0], weighed.has_data
    moved, code = advanced(
        cycle.flat, start, row.interval, row.noise, blend, moves & (row.number != 0)
    )
    return jnp.where(moves, moved, weighed.forecast.ensemble), None, code
