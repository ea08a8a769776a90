"""The second half of a cycle, on a forecast that the user made."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from ...base.checks import as_floats
from ...base.faults import Fault, Status, combined, finite, unless
from ...base.types import AnyArray, Numbers, PyTree, State
from ...filters.enkf import Filter
from ...filters.inflation.interface import Factor
from ...filters.localization.plan import Plan
from ...filters.localization.taper import Taper, taper_of
from ...filters.repair import failures, repaired
from ...filters.stages import Forecast, Row, Weighed
from ...filters.updating import Updater, finished
from ...filters.weighing import Scales
from ...models.calling.functions import Context
from ...models.observations import Predicted, Samples
from ...numerics.draws import Key, Noise, draws_from
from ...numerics.ensembles import Members, center, variance, widened
from ...numerics.roots import nonzero, safe_sqrt
from ...records.layout import Layout
from ...records.times import Interval
from ..filtering.starts import remembered_as

_CORRELATIONS_AT_ONCE = 2**22


class Arrays(NamedTuple):
    """The caller's arrays, flat and in one order."""

    ensemble: AnyArray
    values: AnyArray
    predicted: AnyArray
    cov: AnyArray
    period: AnyArray | None
    inputs: PyTree
    memory: list[AnyArray]


def unseen(t: Numbers, x: State) -> None:
    """In the place of `g`, which the caller has applied."""


def _most_correlated(
    standard: Members, predicted: Predicted, taper: Taper | None
) -> Int[Array, " p"]:
    """For each prediction, a variable. In a large problem, only those in its reach are tried."""
    columns, size, near = center(predicted)[1].T, standard.shape[1], None
    if taper is not None and len(columns) * size > _CORRELATIONS_AT_ONCE:
        near = taper.neighbours("observation", "state").indices
    variables = standard.T

    def best(pair: tuple[Array, Array | None]) -> Array:
        column, near = pair
        if near is None:
            return jnp.argmax(jnp.abs(column @ standard))
        return near[jnp.argmax(jnp.abs(variables[near] @ column))]

    each = size if near is None else near.shape[1] * len(standard)
    return lax.map(best, (columns, near), batch_size=max(1, _CORRELATIONS_AT_ONCE // each))


def _widened_predictions(predicted: Predicted, weighed: Weighed, factors: Factor) -> Predicted:
    """With no `g` to call, widen each prediction as the variable most correlated with it.

    With more members than variables, a regression tells what the other variables add. So it is
    exact for an observation of one variable, and there for any linear one.
    """
    if len(factors) == 1:
        return widened(predicted, factors)
    anomalies = weighed.evidence.anomalies
    standard = anomalies / nonzero(safe_sqrt(variance(anomalies)))[None]
    own = factors[_most_correlated(standard, predicted, weighed.taper)]
    if len(standard) <= len(factors):
        return widened(predicted, own)
    slopes = jnp.linalg.pinv(standard) @ center(predicted)[1]
    return widened(predicted, own) + standard @ ((factors[:, None] - own[None]) * slopes)


def analyse_row(
    filter: Filter, layout: Layout, plan: Plan | None, given: Arrays, key: Key
) -> PyTree:
    ensemble, values, predicted = map(as_floats, given[:3])
    size, zero = len(values), jnp.zeros(())
    taper = taper_of(filter.localization, plan, layout, size)
    observation = Samples(unseen, given.cov, period=given.period)
    scales = Scales(observation, size, filter, taper, Context())

    def repredict(weighed: Weighed, _: Members, factors: Factor) -> Predicted:
        return _widened_predictions(scales.gathered(weighed.forecast.predicted), weighed, factors)

    updater = Updater(filter, layout, scales, repredict)
    noise = Noise(draws_from(key).replicate(0))
    row, notes = Row(Interval(zero, zero, zero, given.inputs), values, 0, noise), {}
    if filter.max_failed:
        known = jnp.where(failures(ensemble)[:, None], jnp.nan, predicted)
        ensemble, predicted, notes = repaired(
            ensemble,
            lambda _: scales.gathered(known),
            scales.present(row),
            noise,
            filter.max_failed,
        )
    code = combined(
        unless(finite(ensemble), Fault.DYNAMICS),
        unless(~jnp.isinf(values).any(), Fault.DATA),
        *([] if taper is None else [taper.fault]),
    )
    memory = remembered_as(updater.inflation.start(ensemble), given.memory, "memory")
    weighed = scales.weigh(Forecast(ensemble, predicted, ensemble, code, notes), row)
    step = finished(updater.analyse(weighed, memory))
    status = Status.fresh(step.code | unless(finite(step.diagnostics[2]), Fault.ANALYSIS))
    return (step.ensemble, step.diagnostics, step.memory, step.notes, status.fault == 0), status
