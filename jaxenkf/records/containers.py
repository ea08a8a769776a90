"""pandas, xarray and netCDF objects as plain arrays with labels, so that they can cross `jit`."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import numpy as np

from ..base.checks import plain
from ..base.parts import Part, Static, Wrapper, hide_function, is_traced
from ..base.types import AnyArray, Numbers, PyTree
from .labels import Coordinate, Index, Labels, Mask, reordered


class _NoKey:
    """Adds nothing to the path of a leaf, which then reads as the user would write it."""

    def __str__(self) -> str:
        return ""


_NO_KEY = _NoKey()


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True, eq=False)
class Labelled:
    """An array that JAX accepts, and what else is known of it, which stays static."""

    values: AnyArray
    labels: Labels | None = None
    mask: Mask | None = None

    def tree_flatten_with_keys(self) -> tuple[list[tuple[_NoKey, AnyArray]], PyTree]:
        return [(_NO_KEY, self.values)], (self.labels, self.mask)

    @classmethod
    def tree_unflatten(cls, static: PyTree, children: list[AnyArray]) -> Self:
        return cls(children[0], *static)


def is_dataset(value: object) -> bool:
    return hasattr(type(value), "data_vars")


def is_frame(value: object) -> bool:
    return hasattr(type(value), "iloc") and hasattr(type(value), "columns")


def is_foreign(value: object) -> bool:
    """Whether it is an array, or a table of them, that JAX does not take as it is."""
    if type(value) is np.ndarray:
        return not value.dtype.isnative
    if isinstance(value, jax.Array | np.generic | type):
        return False
    return hasattr(type(value), "__array__") or isinstance(value, range)


def labels_of(value: Numbers) -> Labels | None:
    if hasattr(type(value), "iloc"):
        dims = tuple(axis.name for axis in value.axes)
        return Labels(
            "pandas", dims, tuple(value.axes), name=value.name if len(dims) == 1 else None
        )
    if not hasattr(type(value), "coords"):
        return None
    coords = {
        name: Coordinate(variable.dims, plain(variable), dict(variable.attrs))
        for name, variable in value.coords.variables.items()
    }
    indexes = tuple(
        coords[dim].values if dim in coords and coords[dim].dims == (dim,) else None
        for dim in value.dims
    )
    return Labels("xarray", value.dims, indexes, coords, dict(value.attrs), value.name)


def _open(node: PyTree) -> PyTree:
    if isinstance(node, Given):
        return node.tree
    if isinstance(node, Labelled) and is_foreign(node.values):  # put there by `tree_map`
        return dataclasses.replace(_open(node.values), mask=node.mask)
    if is_dataset(node):
        return _variables(node)
    return Labelled(plain(node), labels_of(node)) if is_foreign(node) else node


def _variables(dataset: Numbers) -> dict[str, Labelled]:
    def variable(array: Numbers) -> Labelled:
        labels = labels_of(array)
        return Labelled(
            plain(array), labels and dataclasses.replace(labels, dataset_attrs=dict(dataset.attrs))
        )

    return {name: variable(array) for name, array in dataset.items()}


def _is_wrapped(node: object) -> bool:
    return isinstance(node, Given | Labelled)


def opened(value: PyTree) -> PyTree:
    """The same tree, with `Labelled` for each foreign array, and a dict for each Dataset."""
    return jax.tree.map(_open, value, is_leaf=_is_wrapped)


def labelled(value: PyTree) -> Labelled:
    """One array, from any container or a list of them."""
    value = _open(value)
    if isinstance(value, Labelled):
        return value
    if isinstance(value, np.ndarray | jax.Array):
        return Labelled(value)
    bare = jax.tree.map(lambda x: getattr(x, "values", x), opened(value), is_leaf=_is_wrapped)
    if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(bare)):
        return Labelled(jax.numpy.asarray(bare))
    return Labelled(np.asarray(bare))


def along(
    name: str, array: Labelled, names: Index | None, of: str, axes: tuple[int, ...] | None = None
) -> AnyArray:
    """The values with these axes, by default all, in the order of `names`.

    Without `names`, a matrix's columns follow its own rows.
    """
    values, indexes = array.values, array.labels.indexes if array.labels else ()
    if names is None and axes is None and len(indexes) == 2:
        names, of = indexes[0], "its own rows"
    for axis, index in enumerate(indexes):
        if axes is None or axis in axes:
            values = reordered(name, values, axis, index, names, of)
    return values


def _rebuilt(node: PyTree) -> PyTree:
    """The user's container again, if the values are still known and of its shape."""
    if isinstance(node, Static):
        return node.value
    if not isinstance(node, Labelled):
        return node
    values, labels = node.values, node.labels
    if labels is None or not eqx.is_array(values) or is_traced(values):
        return values
    if values.ndim != len(labels.dims) or any(
        index is not None and len(index) != size
        for index, size in zip(labels.indexes, values.shape, strict=True)
    ):
        return values
    if labels.library == "pandas":
        import pandas

        if values.ndim == 1:
            return pandas.Series(np.asarray(values), labels.indexes[0], name=labels.name)
        return pandas.DataFrame(np.asarray(values), *labels.indexes)
    import xarray

    coords = {name: tuple(coordinate) for name, coordinate in labels.coords.items()}
    return xarray.DataArray(np.asarray(values), coords, labels.dims, labels.name, labels.attrs)


@jax.tree_util.register_pytree_with_keys_class
class Given(Wrapper):
    """An argument that JAX cannot take as it is. It is read anew each time, so it is never stale.

    Once it has been through a transformation, it is put together again from its parts.
    """

    def __init__(self, given: PyTree, read: Callable[[PyTree], PyTree] | None) -> None:
        self._given, self._read = given, read

    @property
    def tree(self) -> PyTree:
        return self._given if self._read is None else self._read(self._given)

    @property
    def value(self) -> PyTree:  # pyright: ignore[reportIncompatibleVariableOverride]
        if self._read is not None:
            return self._given
        return jax.tree.map(
            _rebuilt, self._given, is_leaf=lambda node: isinstance(node, Labelled | Static)
        )

    def tree_flatten_with_keys(self) -> tuple[list[tuple[_NoKey, PyTree]], None]:
        return [(_NO_KEY, self.tree)], None

    @classmethod
    def tree_unflatten(cls, _: None, children: list[PyTree]) -> Self:
        return cls(children[0], None)

    def __repr__(self) -> str:
        return repr(self.value)


def carried(value: PyTree) -> PyTree:
    """`value` as a part holds it: itself, unless JAX could not take it."""
    if isinstance(value, Wrapper):
        return value
    if any(is_foreign(leaf) for leaf in jax.tree.leaves(value)):
        return Given(value, opened)
    return hide_function(value)


def array_field(
    domain: str | None = None, default: object = dataclasses.MISSING, *, kw_only: bool = False
) -> Any:
    """A field for numbers in any container, or a function. `tune` keeps it inside `domain`."""
    metadata = {} if domain is None else {"domain": domain}
    return eqx.field(default=default, kw_only=kw_only, converter=carried, metadata=metadata)


def with_labels(part: Part, name: str) -> PyTree:
    """A part's field, with the labels that its attribute lacks inside a transformation."""
    value = vars(part)[name]
    return value if isinstance(value, Given) else getattr(part, name)
