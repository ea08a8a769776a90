"""The observations that `analyse` is given, lined up with their predictions."""

import itertools
from typing import cast

import jax
import numpy as np

from ...base.checks import host_floats
from ...base.types import AnyArray, Numbers, PyTree
from ...numerics.covariance import counted_only
from ...records.containers import Labelled, as_vector, labelled
from ...records.dates import are_text
from ...records.forms import MEMBER_DIMS
from ...records.labels import Index, Labels, are_labels, listed, order, overlap, reordered
from ...records.observations import by_columns
from ...records.times import Interval

_ROW_NUMBERS = (
    "The rows of `predicted` and the members of `ensemble` are numbered in different orders, and "
    "were taken by position, since an unnamed 0, 1, 2, … is no label. Name both indexes to line "
    "them up, or reset them."
)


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
            "members' dimension with `dim`, or by Ensemble(array, dim=...)."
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


def read_values(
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


def weighted(
    values: AnyArray, cov: Numbers | None, names: Index | None
) -> tuple[AnyArray, AnyArray]:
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


def one_row(inputs: PyTree) -> Interval:
    zero = cast(jax.Array, np.zeros(1))
    return Interval(zero, zero, zero, jax.tree.map(lambda x: x[None], inputs))
