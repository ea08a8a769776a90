"""One analysis, for a user who owns the loop."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..base.checks import as_floats, host_floats
from ..base.faults import Fault, Status, doubted, finite, first, raise_on_fault, unless
from ..base.parts import assembled, is_traced
from ..base.results import Report, Result, counted
from ..base.types import AnyArray, Numbers, PyTree, State
from ..filters.enkf import EnKF, Filter
from ..filters.inflation.interface import Factor
from ..filters.localization.plan import Plan, plan_of
from ..filters.localization.taper import taper_of
from ..filters.repair import failures, repaired
from ..filters.schemes import OnePass
from ..filters.setting import check_filter
from ..filters.stages import Diagnostics, Forecast, Notes, Row, Weighed
from ..filters.updating import Updater, finished, widened
from ..filters.weighing import Scales
from ..models.calling.functions import Context
from ..models.observations import Predicted, Samples
from ..models.priors import Ensemble
from ..numerics.covariance import check_cov
from ..numerics.draws import Key, Noise, check_key, draws_from
from ..numerics.ensembles import Members, center, variance
from ..numerics.roots import nonzero, safe_sqrt
from ..records.containers import along, labelled
from ..records.layout import Layout
from ..records.observations import by_columns
from ..records.times import Interval
from ..replicates.compilation import run_once
from ..replicates.meshes import on_any_mesh
from .filtering.starts import remembered_as
from .health import ailments

_CORRELATIONS_AT_ONCE = 2**22


class Analysed(Result):
    """The result of `analyse`.

    Attributes:
        ensemble: The new members, in the form of those given.
        diagnostics: The innovation, its variance and the log-likelihood of this row.
        memory: To pass to the next call.
        ok: Whether the analysis stayed finite.
    """

    ensemble: State
    diagnostics: Diagnostics
    memory: PyTree
    ok: AnyArray
    doubts: AnyArray = eqx.field(repr=False)
    notes: Notes = eqx.field(repr=False)

    @property
    def rejected(self) -> AnyArray:
        """`(p,)`: which values the filter's `outlier_limit` left out."""
        return self.notes.get("rejected", np.zeros(np.shape(self.diagnostics.innovation), bool))

    @property
    def replaced(self) -> AnyArray:
        """How many members had failed, and were redrawn."""
        return self.notes.get("replaced", np.zeros((), np.int32))

    @property
    def warnings(self) -> tuple[str, ...]:
        """Each reason not to take these numbers at face value."""
        rows = jax.tree.map(lambda x: np.expand_dims(x, np.ndim(self.ok)), self.diagnostics)
        found = ailments(rows, np.expand_dims(self.rejected, -2), np.asarray(self.ok))
        return (*doubted(self.doubts), *found)

    def report(self) -> Report:
        count = np.count_nonzero(~np.isnan(self.diagnostics.innovation) & ~self.rejected)
        title = f"An analysis of {counted(int(count), 'value')}, with log-likelihood "
        title += f"{np.ravel(self.diagnostics.log_likelihood)[0]:.7g}."
        title += "" if np.all(self.ok) else " It broke down: see `ok`."
        return [title, *(f"Warning: {sentence}" for sentence in self.warnings)]


class _Given(NamedTuple):
    """The caller's arrays, flat and in one order."""

    ensemble: AnyArray
    values: AnyArray
    predicted: AnyArray
    cov: AnyArray
    period: AnyArray | None
    inputs: PyTree
    memory: list[AnyArray]


def _unseen(t: Numbers, x: State) -> None:
    """In the place of `g`, which the caller has applied."""


def _like_nearest(weighed: Weighed, _: Members, factors: Factor) -> Predicted:
    """With no `g` to call, widen each prediction as the variable most correlated with it."""
    anomalies, predicted = weighed.evidence.anomalies, weighed.forecast.predicted
    standard = anomalies / nonzero(safe_sqrt(variance(anomalies)))[None]
    nearest = lax.map(
        lambda column: jnp.argmax(jnp.abs(column @ standard)),
        center(predicted)[1].T,
        batch_size=max(1, _CORRELATIONS_AT_ONCE // len(factors)),
    )
    return widened(predicted, factors[nearest])


def _analyse(filter: Filter, layout: Layout, plan: Plan | None, given: _Given, key: Key) -> PyTree:
    ensemble, values, predicted = map(as_floats, given[:3])
    size, zero = len(values), jnp.zeros(())
    taper = taper_of(filter.localization, plan, layout, size)
    observation = Samples(_unseen, given.cov, period=given.period)
    scales = Scales(observation, size, filter, taper, Context())
    updater = Updater(filter, layout, scales, _like_nearest)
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
    code = first(
        unless(finite(ensemble), Fault.DYNAMICS),
        unless(~jnp.isinf(values).any(), Fault.DATA),
        *([] if taper is None else [taper.fault]),
    )
    memory = remembered_as(updater.inflation.start(ensemble), given.memory, "memory")
    weighed = scales.weigh(Forecast(ensemble, predicted, ensemble, code, notes), row)
    step = finished(updater.analyse(weighed, memory))
    status = Status.fresh(step.code | unless(finite(step.diagnostics[2]), Fault.ANALYSIS))
    return (step.ensemble, step.diagnostics, step.memory, step.notes, status.fault == 0), status


def _read_ensemble(ensemble: State, may_fail: bool) -> tuple[Layout, AnyArray]:
    is_plain = isinstance(ensemble, jax.Array) or type(ensemble) is np.ndarray
    is_flat = is_plain and ensemble.ndim == 2 and ensemble.dtype.kind == "f"
    if is_flat and (is_traced(ensemble) or not np.isnan(np.asarray(ensemble)[0]).any()):
        return Layout.flat(ensemble.shape[1]), ensemble if ensemble.dtype.isnative else ensemble + 0
    example = ensemble
    if may_fail and not is_traced(ensemble):  # a cell is masked only if no member has a value there
        example = jax.tree.map(lambda x: np.fmax.reduce(np.asarray(x), keepdims=True), ensemble)
    layout = Ensemble(example).layout
    return layout, layout.flatten_stack(ensemble, "ensemble")


def _read_row(observations: Numbers, predicted: Numbers, members: int) -> PyTree:
    """The values, the predictions in their order, and their labels."""
    names = None
    if not isinstance(predicted, np.ndarray | jax.Array):
        labels = (predicted := labelled(predicted)).labels
        names = labels.indexes[-1] if labels and len(labels.dims) == 2 else None
        predicted = predicted.values
    if not isinstance(observations, np.ndarray | jax.Array):
        observations = labelled(observations)
        if names is None and observations.labels and observations.labels.indexes:
            names = observations.labels.indexes[0]
        observations = along("observations", observations, names, "`predicted`")
    values, predicted = (
        x if isinstance(x, jax.Array) else host_floats(name, x)
        for name, x in (("observations", observations), ("predicted", predicted))
    )
    values = values.reshape(1) if values.ndim == 0 else values
    if values.ndim != 1 or predicted.shape != (members, len(values)):
        raise ValueError(
            f"`observations` has shape {values.shape} and `predicted` {predicted.shape}, but they "
            f"must be (p,) and ({members}, p): one row of data, and each member's prediction of it."
        )
    return values, predicted, names


def _read_cov(cov: Numbers, values: AnyArray, names: np.ndarray | None) -> Numbers:
    if callable(cov):
        raise TypeError("`cov` must be this row's covariance, not a function. Call it yourself.")
    if isinstance(cov, float) and 0 < cov < np.inf:
        return np.asarray(cov)
    cov = labelled(by_columns("cov", cov, names)).values
    if cov.shape in (values.shape, values.shape * 2):  # what goes with no value is not read
        xp = jnp if is_traced((cov, values)) else np
        there = ~xp.isnan(values)
        cov = (
            xp.where(there, cov, 1)
            if cov.ndim == 1
            else xp.where(there[:, None] & there[None], cov, xp.eye(len(cov)))
        )
    check_cov("cov", cov, definite=True)
    return cov


@on_any_mesh
def analyse(
    filter: Filter,
    ensemble: State,
    observations: Numbers,
    *,
    predicted: Numbers,
    cov: Numbers,
    key: Key,
    memory: PyTree = None,
    period: Numbers = None,
    inputs: PyTree = None,
    throw: bool = True,
) -> Analysed:
    """Take one row of observations into an ensemble that you have forecast yourself.

    Args:
        filter: An `EnKF`. All its parts apply but `model_noise`.
        ensemble: The forecast, with members on each leaf's first axis.
        observations: The row, `(p,)`, with NaN for what was not observed.
        predicted: Each member's prediction of it, `(members, p)`.
        cov: The observations' noise covariance: a scalar, variances or a matrix.
        key: A JAX key. Each call needs a new one, or it repeats the last one's perturbations.
        memory: The last call's `.memory`, for an inflation that learns.
        period: For angles, as in `Samples`.
        inputs: This row's, for `observation_positions` that are a function. It gets the time 0.
        throw: Whether a breakdown raises, rather than setting `ok`.
    """
    check_filter(filter)
    check_key(key)
    if not isinstance(filter, EnKF) or not isinstance(filter.scheme, OnePass):
        raise ValueError(
            "`filter` must be an `EnKF` with one pass, since this one needs the model's own "
            "forecast. Give the model to `assimilate`, by `external` if it is not written in JAX."
        )
    layout, flat = _read_ensemble(ensemble, filter.max_failed > 0)
    if len(flat) != filter.members:
        raise ValueError(
            f"The filter has {filter.members} `members`, but `ensemble` has {len(flat)} on its "
            "first axis. Make them agree."
        )
    values, predicted, names = _read_row(observations, predicted, filter.members)
    if period is not None:
        period = Samples(_unseen, 1.0, period=by_columns("period", period, names)).period
    cov = _read_cov(cov, values, names)
    given = _Given(flat, values, predicted, cov, period, inputs, jax.tree.leaves(memory))
    plan = filter.localization and plan_of(
        filter.localization, layout, _one_row(inputs), names=names
    )
    results, status = run_once(_analyse, filter, layout, plan, given, key)
    if throw:
        results = raise_on_fault(results, status, None)
    flat, diagnostics, memory, notes, ok = results
    return assembled(
        Analysed, ensemble=layout.unflatten(flat), diagnostics=diagnostics, memory=memory, ok=ok,
        doubts=status.doubts, notes=notes,
    )  # fmt: skip


def _one_row(inputs: PyTree) -> Interval:
    zero = np.zeros(1)
    return Interval(zero, zero, zero, jax.tree.map(lambda x: labelled(x).values[None], inputs))
