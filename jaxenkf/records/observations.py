"""Records of observations: taken from the caller's containers, checked, and given back labelled."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..base.checks import as_floats, host_floats
from ..base.parts import is_traced


def read_record(name: str, record: Any, times: Any) -> tuple[Any, Any]:
    """The values, with NaN for what is missing, and the components' names if there are any."""
    if is_traced(record):
        return as_floats(record), None
    if hasattr(record, "data_vars"):
        record = record.to_dataarray("observed").transpose(..., "observed")
    names = None
    if hasattr(record, "dims"):
        _check_dimensions(name, record.dims, getattr(times, "dims", ("time",))[0])
        if record.ndim > 1 and record.dims[-1] in record.coords:
            names = record[record.dims[-1]].to_numpy()
    elif hasattr(record, "iloc"):
        _check_index(name, record.index, times)
        names = record.columns.to_numpy() if record.ndim == 2 else None
        record = record.astype(object).where(record.notna(), np.nan).to_numpy()
    values = host_floats(name, record)
    if (bad := np.argwhere(np.abs(values) > np.finfo(as_floats(0.0).dtype).max)).size:
        raise ValueError(
            f"`{name}` is infinite in row {bad[0][-min(values.ndim, 2)]}. Mark a missing value "
            "with NaN."
        )
    return values, names


def _check_dimensions(name: str, dimensions: tuple[str, ...], time: str) -> None:
    if len(dimensions) > 1 and dimensions[-1] == time:
        raise ValueError(
            f"`{name}` is transposed: its dimensions are {dimensions}, and components come last. "
            f"Use .transpose(..., {time!r}, {dimensions[-2]!r})."
        )


def _check_index(name: str, index: Any, times: Any) -> None:
    if is_traced(times) or np.shape(times) != (len(index),) or index.is_monotonic_increasing:
        return
    if np.array_equal(np.asarray(index.sort_values()), np.asarray(times)):
        raise ValueError(
            f"`{name}` is unsorted: its index holds the `times` in another order. "
            "Use .sort_index()."
        )


def shaped(name: str, record: Any, rows: int, size: int) -> Any:
    """The record with shape `(..., rows, size)`, or an error that says what is wrong."""
    shape, wanted = record.shape, f"({rows}, {size})"
    full = (*shape, 1) if len(shape) == 1 else shape
    if len(full) in (2, 3) and full[-2:] == (rows, size):
        return record.reshape(full)
    if len(shape) > 1 and shape[-2:] == (size, rows):
        cause = "It looks transposed: put times on rows."
    elif len(full) in (2, 3) and full[-2] != rows:
        cause = f"Its length is wrong: give one row for each of the {rows} `times`, NaN if empty."
    else:
        cause = f"Give one column for each of the {size} components, NaN where one is not observed."
    raise ValueError(f"`{name}` has shape {shape}, but must have shape {wanted}. {cause}")


def check_aligned(record: Any, rows: int) -> None:
    """Row 0 of increments covers no time."""
    if is_traced(record) or record.ndim == 0 or record.shape[-min(record.ndim, 2)] != rows:
        return
    if np.nan_to_num(record[0] if record.ndim == 1 else record[..., 0, :]).any():
        raise ValueError(
            "`observations` are misaligned: row k of `Increments` covers (times[k-1], times[k]], "
            "so row 0 must be zero or NaN. Put such a row in front, and the starting time in "
            "front of `times`."
        )


def to_dataset(variables: Mapping[str, tuple[tuple[str, ...], Any]], coords: Any) -> Any:
    """An xarray Dataset. A leading axis beyond the named ones is the replicates'."""
    try:
        import xarray
    except ImportError:
        raise ImportError("`to_xarray` needs xarray: run `pip install xarray`.") from None
    arrays = {
        name: (("replicate",) * (np.ndim(values) - len(axes)) + axes, np.asarray(values))
        for name, (axes, values) in variables.items()
    }
    return xarray.Dataset(arrays, {name: x for name, x in coords.items() if x is not None})
