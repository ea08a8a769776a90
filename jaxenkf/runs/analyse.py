"""One analysis of an ensemble that the user has forecast."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from ..base.checks import as_floats, host_floats
from ..base.errors import ErrorCode, Remedies, Status, combined, finite, flag_unless, raise_on_fault
from ..base.parts import construct_unchecked, hide_array, is_traced
from ..base.results import Report, Result, counted
from ..base.types import AnyArray, Numbers, PyTree, State
from ..execution.compilation import run_once
from ..execution.meshes import on_any_mesh
from ..filters.cycle import check_filter
from ..filters.enkf import EnKF, Filter, OnePass
from ..filters.inflation import Factor, Inflation
from ..filters.innovations import ObservationSpace, failures, repaired
from ..filters.localization.plan import Plan, plan_of
from ..filters.localization.taper import Taper, taper_of
from ..filters.particle import refuse_particles
from ..filters.stages import Diagnostics, Forecast, Notes, Row, Weighed
from ..filters.update import AnalysisStage, with_moments
from ..models.densities import Likelihoods, check_likelihood, check_values
from ..models.functions import Context
from ..models.observations import Predicted, Samples
from ..models.priors import Ensemble, lost_spread
from ..numerics.covariance import counted_only
from ..numerics.draws import Key, Noise, check_key, draws_from
from ..numerics.ensembles import Members, center, inflate, variance
from ..numerics.roots import nonzero, safe_sqrt
from ..records.containers import Labelled, as_vector, labelled, with_labels
from ..records.dates import are_text
from ..records.forms import MEMBER_DIMS, carried_state, read_members
from ..records.inputs import read_row
from ..records.labels import Index, Labels, are_labels, listed, order, overlap, reordered
from ..records.layout import Layout
from ..records.observations import by_columns
from ..records.times import Interval
from .driver import remembered_as
from .health import divergence_warnings

_CORRELATIONS_AT_ONCE = 2**22
_ROW_NUMBERS = (
    "The rows of `predicted` and the members of `ensemble` are numbered in different orders, and "
    "were taken by position, since an unnamed 0, 1, 2, … is no label. Name both indexes to line "
    "them up, or reset them."
)


class Arrays(NamedTuple):
    """The caller's arrays, flat and in one order."""

    ensemble: AnyArray
    values: AnyArray
    predicted: AnyArray
    cov: AnyArray | None
    period: AnyArray | None
    inputs: PyTree
    memory: list[AnyArray]
    likelihood: Likelihoods | None = None
    context: Context = Context()


def unseen(t: Numbers, x: State) -> None:
    """A placeholder for the observation operator, which the caller has already applied."""


def _most_correlated(
    standard: Members, predicted: Predicted, taper: Taper | None
) -> Int[Array, " p"]:
    """The variable most correlated with each observation; in a large problem, a nearby one."""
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


def _inflated_predictions(predicted: Predicted, weighed: Weighed, factors: Factor) -> Predicted:
    """Inflate each predicted observation by the factor of the variable most correlated with it.

    There is no observation operator to call again. With more members than variables, a regression
    adds the effect of the other variables. So this is exact for an observation of one variable, and
    with that many members for any linear H.
    """
    if len(factors) == 1:
        return inflate(predicted, factors)
    anomalies = weighed.evidence.anomalies
    standard = anomalies / nonzero(safe_sqrt(variance(anomalies)))[None]
    own = factors[_most_correlated(standard, predicted, weighed.taper)]
    if len(standard) <= len(factors):
        return inflate(predicted, own)
    slopes = jnp.linalg.pinv(standard) @ center(predicted)[1]
    return inflate(predicted, own) + standard @ ((factors[:, None] - own[None]) * slopes)


def analyse_row(
    filter: Filter, layout: Layout, plan: Plan | None, given: Arrays, key: Key
) -> PyTree:
    ensemble, values, predicted = map(as_floats, given[:3])
    size, zero = len(values), jnp.zeros(())
    taper = taper_of(filter.localization, plan, layout, size)
    observation = Samples(unseen, given.cov, period=given.period, likelihood=given.likelihood)
    space = ObservationSpace(observation, size, filter, taper, given.context)

    def repredict(weighed: Weighed, _: Members, factors: Factor) -> Predicted:
        return _inflated_predictions(space.gathered(weighed.forecast.predicted), weighed, factors)

    stage = AnalysisStage(filter, layout, space, repredict)
    noise = Noise(draws_from(key).replicate(0))
    row, notes = Row(Interval(zero, zero, zero, given.inputs), values, 0, noise), {}
    if filter.max_failed:
        known = jnp.where(failures(ensemble)[:, None], jnp.nan, predicted)
        ensemble, predicted, notes = repaired(
            ensemble,
            lambda _: space.gathered(known),
            space.present(row),
            noise,
            filter.max_failed,
        )
    code = combined(
        flag_unless(finite(ensemble), ErrorCode.DYNAMICS),
        flag_unless(~jnp.isinf(values).any(), ErrorCode.DATA),
        *([] if taper is None else [taper.fault]),
    )
    memory = remembered_as(stage.inflation.start(ensemble), given.memory, "memory")
    weighed = space.weigh(Forecast(ensemble, predicted, ensemble, code, notes), row)
    step = with_moments(stage.analyse(weighed, memory))
    status = Status.fresh(step.code | flag_unless(finite(step.diagnostics[2]), ErrorCode.ANALYSIS))
    return (step.ensemble, step.diagnostics, step.memory, step.notes, status.fault == 0), status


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
    cautions: tuple[str, ...] = eqx.field(default=(), kw_only=True, static=True, repr=False)

    @property
    def rejected(self) -> AnyArray:
        """`(p,)`: which values the filter's `outlier_limit` left out."""
        return self.notes.get("rejected", np.zeros(np.shape(self.diagnostics.innovation), bool))

    @property
    def replaced(self) -> AnyArray:
        """How many members had failed, and were redrawn."""
        return self.notes.get("replaced", np.zeros((), np.int32))

    def _diagnose(self) -> Iterator[str]:
        rows = jax.tree.map(lambda x: np.expand_dims(x, np.ndim(self.ok)), self.diagnostics)
        return divergence_warnings(rows, np.expand_dims(self.rejected, -2), np.asarray(self.ok))

    def report(self) -> Report:
        count = np.count_nonzero(~np.isnan(self.diagnostics.innovation) & ~self.rejected)
        title = f"An analysis of {counted(int(count), 'value')}, with log-likelihood "
        title += f"{np.ravel(self.diagnostics.log_likelihood)[0]:.7g}."
        title += "" if np.all(self.ok) else " It broke down: see `ok`."
        return [title, *self._warned()]


def _read_ensemble(ensemble: State, may_fail: bool) -> tuple[Layout, AnyArray, Labels | None]:
    """The state's form, the flat members, and their labels."""
    is_plain = isinstance(ensemble, jax.Array) or type(ensemble) is np.ndarray
    is_flat = is_plain and ensemble.ndim == 2 and ensemble.dtype.kind == "f"
    if is_flat and (is_traced(ensemble) or not np.isnan(np.asarray(ensemble)[0]).any()):
        flat = ensemble if ensemble.dtype.isnative else ensemble + 0
        return Layout.flat(ensemble.shape[1]), flat, None
    if isinstance(ensemble, Ensemble):
        held, dim = with_labels(ensemble, "array"), ensemble.dim
    else:
        held, dim = carried_state(ensemble, stacked=True), None
    layout, arrays, members = read_members("ensemble", held, dim, may_fail=may_fail)
    return layout, layout.flatten_stack(layout.assemble(arrays), "ensemble"), members


def _member_axis(predicted: Labels, members: Labels | None, row: Labels | None) -> int:
    """The members' axis: found by dimension name, else by labels, else the first."""
    by_name, by_label = set(), set()
    for axis, (other, sign) in itertools.product((0, 1), ((members, 0), (row, 1))):
        dim = predicted.dim(axis)
        if other and dim is not None and dim == other.dim(0):
            by_name.add(axis ^ sign)
        own = predicted.index(axis)  # numbers alone may be the other axis' by chance
        is_telling = own is not None and (are_text(own) or are_labels(predicted.index(1 - axis)))
        if other and is_telling and overlap(own, other.index(0)):
            by_label.add(axis ^ sign)
    if len(by_name) == 2 and predicted.library == "xarray":
        raise ValueError(
            f"`predicted` has the dimensions {predicted.dims}, and one of them is both that of "
            "`observations` and the first of `ensemble`, which holds the members. Name the "
            "members' dimension: Ensemble(array, dim=...)."
        )
    usual = {axis for axis in (0, 1) if predicted.dims[axis] in MEMBER_DIMS}
    return next((axes.pop() for axes in (by_name, usual, by_label) if len(axes) == 1), 0)


def _lined_up(
    row: Labelled, predicted: Labelled, members: Labels | None
) -> tuple[AnyArray, AnyArray, Index | None, tuple[str, ...]]:
    """The values, each member's predictions in their order, their labels, and any warning."""
    own = row.labels if row.labels and len(row.labels.dims) == 1 else None
    labels, table, names, cautions = predicted.labels, predicted.values, own and own.index(0), ()
    if labels is None or len(labels.dims) != 2:
        return row.values, table, names, cautions
    axis = _member_axis(labels, members, own)
    table, wanted = table.T if axis else table, members and members.index(0, labels.index(axis))
    rows, columns = labels.index(axis, wanted), labels.index(1 - axis, names)
    if are_labels(rows) and are_labels(wanted):
        table = reordered("predicted", table, 0, rows, wanted, "the members of `ensemble`")
    elif order("predicted", rows, wanted, "`ensemble`") is not None:
        cautions = (_ROW_NUMBERS,)
    if own is None:
        return row.values, table, columns, cautions
    names = own.index(0, columns)
    if (places := order("observations", names, columns, "`predicted`")) is None:
        return row.values, table, names if are_labels(names) else columns, cautions
    left = np.setdiff1d(np.flatnonzero(~np.isnan(host_floats("observations", row.values))), places)
    if left.size:
        raise ValueError(
            f"`predicted` lacks the labels {listed(np.asarray(names)[left])} of `observations`. "
            "Predict these values too, or leave them out of `observations`."
        )
    return row.values[places], table, columns, cautions


def _read_row(
    observations: Numbers, predicted: Numbers, count: int, members: Labels | None
) -> tuple[AnyArray, AnyArray, Index | None, tuple[str, ...]]:
    values, names, cautions = observations, None, ()
    if not all(type(x) is np.ndarray or isinstance(x, jax.Array) for x in (values, predicted)):
        row = as_vector(labelled(observations))
        values, predicted, names, cautions = _lined_up(
            row, labelled(predicted, "predicted"), members
        )
    values, predicted = (
        x if isinstance(x, jax.Array) else host_floats(name, x)
        for name, x in (("observations", values), ("predicted", predicted))
    )
    values = values.reshape(1) if values.ndim == 0 else values
    if values.ndim != 1 or predicted.shape != (count, len(values)):
        raise ValueError(
            f"`observations` has shape {values.shape} and `predicted` {predicted.shape}, but they "
            f"must be (p,) and ({count}, p): one row of data, and each member's prediction of it."
        )
    return values, predicted, names, cautions


def _weighted(values: AnyArray, cov: Numbers, names: Index | None) -> tuple[AnyArray, AnyArray]:
    """The observations, with NaN where their variance is infinite, and their covariance R."""
    if cov is None:
        raise TypeError("`cov` is missing. Give the noise's covariance, or a `likelihood`.")
    if callable(cov):
        raise TypeError("`cov` must be this row's covariance, not a function. Call it yourself.")
    if isinstance(cov, float) and 0 < cov < np.inf:
        return values, np.asarray(cov)
    cov = labelled(by_columns("cov", cov, names)).values
    return counted_only(
        "cov", values, cov if isinstance(cov, jax.Array) else host_floats("cov", cov)
    )


@on_any_mesh
def analyse(
    filter: Filter,
    ensemble: State,
    observations: Numbers,
    *,
    predicted: Numbers,
    cov: Numbers = None,
    key: Key,
    likelihood: Likelihoods | None = None,
    memory: PyTree = None,
    period: Numbers = None,
    inputs: PyTree = None,
    throw: bool = True,
) -> Analysed:
    """Run one analysis on a forecast ensemble that you have made yourself.

    Args:
        filter: An `EnKF`. All its parts apply but `model_noise`.
        ensemble: The forecast: an `Ensemble`, or what one takes, such as `(members, d)`.
        observations: The observations, `(p,)`, with NaN for what was not observed.
        predicted: The observation operator applied to each member, `(members, p)`. Labels are
            aligned on both axes.
        cov: The observation noise covariance R: a scalar, variances or a matrix.
        key: A JAX key. Each call needs a new one, or it repeats the last one's perturbations.
        likelihood: In place of `cov`, as in `Samples`. `predicted` is then its `g`.
        memory: The last call's `.memory`, for an inflation that learns.
        period: For angles, as in `Samples`.
        inputs: This row's, for `observation_positions` that are a function. It gets the time 0.
        throw: Whether a breakdown raises, rather than setting `ok`.

    Returns:
        The analysis `.ensemble`, in the form of the forecast, with `.diagnostics` and `.memory`.

    Example:
        >>> members = np.array([[-1.0], [0.0], [1.0]])  # mean 0 and variance 1, so the gain is 1/2
        >>> filter, key = jk.EnKF(3, analysis=jk.ETKF()), jax.random.key(0)
        >>> result = jk.analyse(filter, members, [2.0], predicted=members, cov=1.0, key=key)
        >>> round(float(result.ensemble.mean()), 3)
        1.0
    """
    check_filter(filter)
    check_key(key)
    refuse_particles(filter, "`analyse` returns members of equal weight")
    if not isinstance(filter, EnKF) or not isinstance(filter.scheme, OnePass):
        raise ValueError(
            "`filter` must be an `EnKF` with one pass, since this one needs the model's own "
            "forecast. Give the model to `assimilate`, by `external` if it is not written in JAX."
        )
    layout, flat, members = _read_ensemble(ensemble, filter.max_failed > 0)
    if len(flat) != filter.members:
        raise ValueError(
            f"The filter has {filter.members} `members`, but `ensemble` has {len(flat)} on its "
            "first axis. Make them agree."
        )
    if isinstance(inflation := filter.inflation, Inflation):
        type(inflation).check_fits(inflation, layout)
    values, predicted, names, cautions = _read_row(observations, predicted, len(flat), members)
    cautions += lost_spread("`ensemble`", flat) or lost_spread("`predicted`", predicted)
    if period is not None:
        period = Samples(unseen, 1.0, period=by_columns("period", period, names)).period
    inputs, context = None if inputs is None else read_row(inputs, layout.leaves, names), Context()
    if likelihood is None:
        values, cov = _weighted(values, cov, names)
    else:
        check_likelihood(likelihood, cov=cov, period=period)
        names = None if names is None else np.asarray(names)
        check_values("observations", likelihood, values, names)
        context = Context(inputs, columns=hide_array(names))
    given = Arrays(
        flat, values, predicted, cov, period, inputs, jax.tree.leaves(memory), likelihood, context
    )
    plan = filter.localization and plan_of(
        filter.localization, layout, _one_row(inputs), names=names
    )
    results, status = run_once(analyse_row, filter, layout, plan, given, key)
    if throw:
        results = raise_on_fault(results, status, None, Remedies(likelihood=likelihood is not None))
    flat, diagnostics, memory, notes, ok = results
    return construct_unchecked(
        Analysed, ensemble=layout.unflatten(flat), diagnostics=diagnostics, memory=memory, ok=ok,
        doubts=status.doubts, notes=notes, cautions=cautions,
    )  # fmt: skip


def _one_row(inputs: PyTree) -> Interval:
    zero = np.zeros(1)
    return Interval(zero, zero, zero, jax.tree.map(lambda x: x[None], inputs))
