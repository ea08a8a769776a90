"""What drives a model from outside: a table or a tree of arrays, with a row for each time."""

import jax
import numpy as np

from ..base.checks import plain
from ..base.types import AnyArray, PyTree
from .containers import Labelled, is_dataset, is_frame, labelled
from .labels import listed
from .leaves import library
from .rows import TimeAxis


def _is_column(node: PyTree) -> bool:
    """A tuple of numbers is one array, and so is a list of numbers or of such rows."""
    if not isinstance(node, list | tuple) or hasattr(node, "_fields"):
        return False
    return all(
        isinstance(item, int | float)
        or getattr(item, "ndim", None) == 0
        or (isinstance(node, list) and _is_column(item))
        for item in node
    )


def _columns(node: PyTree) -> PyTree:
    """A table as a dict of its numeric columns."""
    if is_frame(node) and not node.columns.is_unique:
        twice = node.columns[node.columns.duplicated()]
        raise ValueError(f"`inputs` has several columns named {listed(twice)}. Rename them.")
    if is_frame(node) or is_dataset(node):
        return {name: x for name, x in node.items() if plain(x).dtype.kind in "biufc"}
    return node


def _by_time(name: str, array: Labelled, times: TimeAxis) -> AnyArray:
    values, labels = array.values, array.labels
    if labels is None or values.ndim == 0:
        return values
    axis = times.axis_in(labels) or 0
    values, match = library(values).moveaxis(values, axis, 0), times.match(name, labels, axis)
    if match is None:
        return values
    if not match.found.all():
        raise ValueError(
            f"`{name}` has no row for the times {listed(np.asarray(times.given)[~match.found])}: "
            f"its own are {listed(match.labels)}. Give it a row for each of `times`, as with "
            '.reindex(times, method="ffill"). If its index only numbers the rows, reset it.'
        )
    return values[match.rows]


def _column(name: str, given: PyTree, times: TimeAxis) -> AnyArray:
    values = _by_time(name, labelled(given), times)
    if isinstance(values, np.ndarray) and values.dtype.kind not in "biufc":
        raise TypeError(
            f"`{name}` must hold numbers, not {values.dtype}. Convert it, or leave it out."
        )
    if values.ndim == 0 or len(values) != times.count:
        raise ValueError(
            f"`{name}` has shape {values.shape}, but needs one row for each of the {times.count} "
            "`times` on its first axis. What does not change with time belongs in the function."
        )
    if isinstance(values, np.ndarray) and values.dtype.kind in "iu":
        narrow = jax.dtypes.canonicalize_dtype(values.dtype)
        if narrow != values.dtype and (values.astype(narrow) != values).any():
            raise ValueError(
                f"`{name}` holds integers too large for {narrow}, to which JAX would cut them. "
                "Leave it out, shift it, or turn on `jax_enable_x64`."
            )
    return values


def read_inputs(inputs: PyTree, times: TimeAxis) -> PyTree:
    """Plain arrays, each with the rows of `times` on its first axis."""
    tree = jax.tree.map(_columns, inputs, is_leaf=_is_column)
    pairs, structure = jax.tree.flatten_with_path(tree, is_leaf=_is_column)
    return structure.unflatten(
        _column(f"inputs{jax.tree_util.keystr(path)}", given, times) for path, given in pairs
    )


def last_row(inputs: PyTree) -> PyTree:
    return jax.tree.map(lambda column: column[-1, ...].copy(), inputs)


def held_inputs(inputs: PyTree, before: PyTree) -> PyTree:
    """Each row's predecessor. A first run's row 0 covers no time, and holds its own."""
    if before is None:
        return jax.tree.map(lambda x: library(x).concatenate([x[:1], x[:-1]]), inputs)
    if isinstance(inputs, dict) and isinstance(before, dict) and inputs.keys() != before.keys():
        shared = [name for name in inputs if name in before]  # a drift that reads another fails
        inputs, before = ({name: table[name] for name in shared} for table in (inputs, before))
    if jax.tree.structure(inputs) != jax.tree.structure(before):
        raise ValueError(
            f"`inputs` holds {_paths(inputs)}, but the run that `start` comes from had "
            f"{_paths(before)}. Go on with the same structure."
        )
    return jax.tree.map_with_path(_after, inputs, before)


def _after(path: jax.tree_util.KeyPath, column: AnyArray, last: AnyArray) -> AnyArray:
    """Two days' tables may differ in width. The narrower is padded, as a table is."""
    rows = [last[None], column[:-1]]
    if last.ndim == column.ndim - 1 == 1 and len(last) != column.shape[1]:
        rows = [_widened(x, max(len(last), column.shape[1])) for x in rows]
    if rows[0].shape[1:] != rows[1].shape[1:]:
        raise ValueError(
            f"`inputs{jax.tree_util.keystr(path)}` has rows of shape {column.shape[1:]}, but "
            f"those of the run that `start` comes from had {last.shape}. Keep the shape."
        )
    return library(*rows).concatenate(rows)


def padding(dtype: np.dtype) -> float:
    return np.nan if dtype.kind in "fc" else 0


def _widened(rows: AnyArray, width: int) -> AnyArray:
    widths = [(0, 0), (0, width - rows.shape[1])]
    return library(rows).pad(rows, widths, constant_values=padding(rows.dtype))


def _paths(tree: PyTree) -> str:
    paths = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(tree)]
    return ", ".join(paths) or "one array"
