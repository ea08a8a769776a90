"""Read one row and one ensemble as the user holds them, and analyse."""

import itertools

import jax
import numpy as np

from ...base.checks import host_floats
from ...base.faults import raise_on_fault
from ...base.parts import assembled, is_traced
from ...base.types import AnyArray, Numbers, PyTree, State
from ...filters.enkf import EnKF, Filter
from ...filters.inflation.interface import Inflation
from ...filters.localization.plan import plan_of
from ...filters.schemes import OnePass
from ...filters.setting import check_filter
from ...models.observations import Samples
from ...models.priors import Ensemble, lost_spread
from ...numerics.covariance import counted_only
from ...numerics.draws import Key, check_key
from ...records.containers import (
    Labelled,
    as_vector,
    labelled,
    with_labels,
)
from ...records.dates import are_text
from ...records.forms import MEMBER_DIMS, carried_state, read_members
from ...records.inputs import read_row
from ...records.labels import Index, Labels, are_labels, listed, order, overlap, reordered
from ...records.layout import Layout
from ...records.observations import by_columns
from ...records.times import Interval
from ...replicates.compilation import run_once
from ...replicates.meshes import on_any_mesh
from .kernel import Arrays, analyse_row, unseen
from .result import Analysed

_ROW_NUMBERS = (
    "The rows of `predicted` and the members of `ensemble` are numbered in different orders, and "
    "were taken by position, since an unnamed 0, 1, 2, … is no label. Name both indexes to line "
    "them up, or reset them."
)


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
    """By the names of the dimensions, else by their labels, else the first."""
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
    """The values that have weight, and their covariance."""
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
        ensemble: The forecast: an `Ensemble`, or what one takes, such as `(members, d)`.
        observations: The row, `(p,)`, with NaN for what was not observed.
        predicted: Each member's prediction of it, `(members, p)`. Labels are lined up on both axes.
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
    values, cov = _weighted(values, cov, names)
    inputs = None if inputs is None else read_row(inputs, layout.leaves, names)
    given = Arrays(flat, values, predicted, cov, period, inputs, jax.tree.leaves(memory))
    plan = filter.localization and plan_of(
        filter.localization, layout, _one_row(inputs), names=names
    )
    results, status = run_once(analyse_row, filter, layout, plan, given, key)
    if throw:
        results = raise_on_fault(results, status, None)
    flat, diagnostics, memory, notes, ok = results
    return assembled(
        Analysed, ensemble=layout.unflatten(flat), diagnostics=diagnostics, memory=memory, ok=ok,
        doubts=status.doubts, notes=notes, cautions=cautions,
    )  # fmt: skip


def _one_row(inputs: PyTree) -> Interval:
    zero = np.zeros(1)
    return Interval(zero, zero, zero, jax.tree.map(lambda x: x[None], inputs))
