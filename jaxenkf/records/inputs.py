"""What drives a model from outside: a table or a tree of arrays, with a row for each time."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from ..base.checks import plain
from ..base.types import AnyArray, PyTree
from .containers import Labelled, is_dataset, is_frame, labelled
from .labels import listed
from .leaves import Leaf, library
from .rows import TimeAxis
from .tables.held import Drives


class Readers(NamedTuple):
    """What is known of the model and the record that `inputs` go with.

    Attributes:
        leaves: The state's.
        names: The labels of the record's columns.
        driving: Given the `inputs`, which of their columns the dynamics read.
    """

    leaves: tuple[Leaf, ...] = ()
    names: np.ndarray | None = None
    driving: Callable[[PyTree], Drives] = lambda inputs: lambda path: True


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
