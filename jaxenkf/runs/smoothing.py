"""Estimate past states from later observations too."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..base.checks import check_count
from ..base.faults import Fault, Status, finite, unless
from ..filters.cycle import Cycle
from ..filters.enkf import Filter
from ..filters.inflation.relaxation import spread_ratio
from ..filters.localization.taper import Taper
from ..filters.model_noise import DeterministicNoise
from ..filters.setting import Setting
from ..filters.stages import Row, Step
from ..models.model import Model
from ..numerics.draws import Draws, Key, Noise
from ..numerics.ensembles import Members, center, covariance, moments, variance
from ..numerics.roots import nonzero, safe_sqrt
from ..numerics.solves import Square, pseudo_inverse
from ..records.dates import TimeUnit
from ..records.times import Interval
from ..replicates.outcome import Outcome
from .driver import Carry, begin, drive, from_prior, rows_of, take_row
from .problem import Execution, read_problem
from .results import Smoothed

Moments = tuple[Float[Array, "times d"], Float[Array, "times d"]]


def _regress(
    earlier: Members, forecast: Members, change: Members, weights: Square | None
) -> Members:
    """The change of an earlier ensemble that goes with a change of its forecast."""
    mean, anomalies = center(forecast)
    spread = safe_sqrt(variance(anomalies))
    anomalies, change = (x / nonzero(spread)[None] for x in (anomalies, change))
    own, (members, size) = center(earlier)[1], anomalies.shape
    # Directions with no more spread than the members' rounding errors say nothing.
    rounding = 16 * jnp.finfo(mean.dtype).eps
    coarseness = 1 + jnp.max(jnp.where(spread > 0, jnp.abs(mean) / nonzero(spread), 0))
    cutoff = lax.stop_gradient(jnp.minimum(rounding * coarseness, 0.01))
    if weights is not None:
        # With both covariances tapered alike, the recursion cannot amplify a change.
        tapered = weights * covariance(anomalies, anomalies)
        inverse = pseudo_inverse(tapered, rounding + cutoff**2)
        return change @ inverse @ (weights * covariance(anomalies, own))
    inverse = pseudo_inverse(anomalies, cutoff)
    return change @ (inverse @ own) if size < members else change @ inverse @ own


def _state_weights(taper: Taper) -> Square:
    """The taper between variables, made semidefinite, which a wide one on a ring is not."""
    weights = taper.between("state", "state")
    return weights + jnp.maximum(0, -jnp.linalg.eigvalsh(weights)[0]) * jnp.eye(len(weights))


def _backward(cycle: Cycle, draws: Draws, carry: Carry, rows: Row) -> tuple[Status, Moments]:
    weights = cycle.taper and _state_weights(cycle.taper)

    def keep(_: Row, step: Step) -> Any:
        growth = spread_ratio(center(step.inflated)[1], center(step.analysed)[1])
        return step.ensemble, (
            step.weighed.forecast.ensemble,
            step.analysed,
            growth,
            step.weighed.has_data,
        )

    def back(change: Members, row: Any) -> tuple[Members, Any]:
        earlier, (forecast, analysed, growth, has_data), number = row
        # Rotation and inflation are no news about the past, so they are undone first.
        change = cycle.mix(change, Noise(draws.at(number)), has_data, undo=True)
        change = _regress(earlier, forecast, analysed - forecast + change / growth[None], weights)
        return change, moments(earlier + change)

    last, (ensembles, steps) = drive(cycle, draws, carry, rows, keep)
    pairs = (ensembles[:-1], *jax.tree.map(lambda x: x[1:], (steps, rows.number)))
    _, past = lax.scan(back, jnp.zeros_like(last.ensemble), pairs, reverse=True)
    return last.status, jax.tree.map(lambda a, b: jnp.vstack([a, b]), past, moments(last.ensemble))


def _lagged(
    cycle: Cycle, draws: Draws, carry: Carry, rows: Row, lag: int
) -> tuple[Status, Moments]:
    """Carry the last `lag` ensembles, oldest first, and give each the present's analysis."""

    def body(state: tuple[Carry, Array], row: Row) -> Any:
        carry, step = take_row(cycle, draws, state[0], row)
        noise = Noise(draws.at(row.number))

        def revise(past: Members) -> Members:
            evidence = step.weighed.evidence._replace(anomalies=center(past)[1])
            return cycle.mix(
                past + cycle.update(evidence, step.weighed).increment, noise, step.weighed.has_data
            )

        window = jnp.concatenate([jax.vmap(revise)(state[1]), step.ensemble[None]])
        return (carry, window[1:]), moments(window[0])

    blank = jnp.zeros((lag, *carry.ensemble.shape))
    (last, window), done = lax.scan(body, (carry, blank), rows)
    joined = jax.tree.map(lambda a, b: jnp.vstack([a[lag:], b]), done, jax.vmap(moments)(window))
    return last.status, joined


def _smooth(
    setting: Setting, intervals: Interval, record: Any, lag: int | None, draws: Draws, index: Any
) -> Outcome:
    cycle = Cycle(setting)
    rows = rows_of(cycle, intervals, record, index)
    carry = begin(cycle, from_prior(cycle, draws, intervals), intervals)
    if lag is None:
        status, results = _backward(cycle, draws, carry, rows)
    else:
        status, results = _lagged(cycle, draws, carry, rows, min(lag, len(rows.number)))
    status = status.noting(unless(finite(results), Fault.ANALYSIS))
    return Outcome((results, status._replace(row=jnp.minimum(status.row, len(rows.number) - 1))))


def smooth(
    model: Model,
    filter: Filter,
    times: Any,
    observations: Any,
    *,
    key: Key,
    lag: int | None = None,
    inputs: Any = None,
    replicates: int | None = None,
    throw: bool = True,
    time_unit: TimeUnit | None = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
) -> Smoothed:
    """Estimate the state at each time from later observations too, localized if the filter is.

    Args:
        lag: How many later rows each estimate uses; it keeps that many ensembles. With `None`, all
            are used, in the backward (Rauch–Tung–Striebel) form, whose sampling error does not
            grow with the record. That keeps three ensembles for each time and, with localization,
            inverts a `(d, d)` matrix for each.

    The other arguments are those of `assimilate`, whose run with the same key this revises.
    """
    problem = read_problem(model, filter, times, observations, time_unit, inputs=inputs)
    if lag is not None:
        check_count("lag", lag, 0)
    if isinstance(filter.model_noise, DeterministicNoise) and model.dynamics.is_noisy:
        raise ValueError(
            "`smooth` cannot use `DeterministicNoise`: it stretches the members in place of adding "
            "noise, so they overstate how the past determines the present. Use `SampledNoise`."
        )
    timeline, layout = problem.timeline, model.layout
    execution = Execution(key, replicates, throw, chunk_size, progress)
    execution.check_stacked("observations", problem.record)
    arguments = (problem.setting, timeline.intervals, problem.record, lag and int(lag))
    (mean, spread), status, sentences = execution.watch(
        model, timeline, lambda: execution.run(_smooth, *arguments)
    )
    return Smoothed(
        layout.unflatten(mean), layout.unflatten_variances(spread), status.fault == 0,
        timeline.intervals.end, timeline.labels,
        layout=layout, doubts=status.doubts, cautions=(*problem.cautions, *sentences),
    )  # fmt: skip
