"""Results as an xarray Dataset, with the caller's dimensions, coordinates and attributes."""

import dataclasses
from collections.abc import Container, Hashable
from typing import TYPE_CHECKING

import jax
import numpy as np

from ..base.types import Numbers, PyTree, State
from . import dates
from .labels import Attributes, Coordinate, Index
from .layout import Layout
from .leaves import Leaf, plain_name

if TYPE_CHECKING:
    from xarray import Dataset

Dims = tuple[Hashable, ...]

# Attributes of the CF conventions.
_OF_STORAGE = {"actual_range", "valid_range", "valid_min", "valid_max", "scale_factor"}
_OF_STORAGE |= {"add_offset", "_FillValue", "missing_value", "_Unsigned"}
_POINTERS = {"bounds", "climatology", "grid_mapping", "coordinates", "cell_measures"}
_POINTERS |= {"ancillary_variables", "formula_terms"}


def _storable(index: Index) -> np.ndarray:
    """Labels that netCDF can hold: dates in UTC, numbers, or text."""
    values = np.asarray(index)
    if values.dtype != object or values.ndim != 1:
        return values
    if dates.are_dates(values) and not dates.are_text(values):
        return dates.instants("times", values)
    if all(isinstance(label, str) for label in values):
        return values
    if all(isinstance(label, int | float | np.number) for label in values):
        return np.array(values.tolist())
    return np.array([" ".join(map(str, x)) if isinstance(x, tuple) else str(x) for x in values])


def _lasting(attrs: Attributes, coords: Container[Hashable]) -> Attributes:
    """Without those that tell how the prior was stored, or name a variable that is not there."""
    return {
        key: value
        for key, value in attrs.items()
        if key not in _OF_STORAGE
        and (key not in _POINTERS or all(name in coords for name in _named_in(key, str(value))))
    }


def _named_in(key: Hashable, text: str) -> list[str]:
    """A word with a colon, as in "area: cell_area", is a role, except in a grid mapping."""
    return [w.rstrip(":") for w in text.split() if key == "grid_mapping" or not w.endswith(":")]


def _of_variance(attrs: Attributes) -> Attributes:
    """What is said of a quantity, such as its range, is not true of its variance."""
    wordings = {"long_name": "variance of {}", "units": "({})^2"}
    return {key: words.format(attrs[key]) for key, words in wordings.items() if key in attrs}


@dataclasses.dataclass
class Export:
    """Gathers variables. `lead` names the axes that all begin with, such as the replicates'."""

    lead: Dims = ()
    variables: dict[str, Coordinate] = dataclasses.field(default_factory=dict)
    coords: dict[Hashable, Coordinate] = dataclasses.field(default_factory=dict)
    attrs: dict[Hashable, object] = dataclasses.field(default_factory=dict)

    def label(self, dim: Hashable, index: Index | None) -> None:
        if index is not None:
            self.coords[dim] = Coordinate((dim,), _storable(index), {})

    def add(self, name: str, dims: Dims, values: Numbers, attrs: Attributes | None = None) -> None:
        self.variables[name] = Coordinate(self.lead + dims, np.asarray(values), attrs or {})

    def add_states(
        self,
        name: str,
        dims: Dims,
        states: State,
        layout: Layout,
        *,
        kind: str = "value",
        dim: str = "state",
    ) -> None:
        """`name`, or `u_name` for each leaf `u`, of values in the layout's form after `dims`.

        A "value" keeps the prior's attributes, a "variance" squares its units, and a "factor" has
        none. `dim` stands in where the prior names no dimension.
        """
        for leaf, values in layout.split(states, name):
            attrs = _lasting(leaf.labels.attrs, leaf.labels.coords) if leaf.labels else {}
            attrs = {"value": attrs, "variance": _of_variance(attrs), "factor": {}}[kind]
            own = self._dimensions(leaf, dim, self.lead + dims)
            self.add(f"{leaf.name}_{name}" if leaf.name else name, dims + own, values, attrs)

    def add_tree(self, name: str, dims: Dims, tree: PyTree) -> None:
        """Values of any shape after `dims`. What their own axes mean is not guessed."""
        for path, values in jax.tree.leaves_with_path(tree):
            full = plain_name(f"{name}{jax.tree_util.keystr(path)}")
            count = np.ndim(values) - len(self.lead + dims)
            self.add(full, dims + tuple(f"{full}_dim_{axis}" for axis in range(count)), values)

    def _dimensions(self, leaf: Leaf, default: str, taken: Dims) -> Dims:
        """The leaf's dimensions. Its coordinates are noted on the way."""
        stem, labels = leaf.name or default, leaf.labels
        is_vector = len(leaf.shape) == 1 and not leaf.name
        dims: list[Hashable] = [
            default if is_vector else f"{stem}_dim_{axis}" for axis in range(len(leaf.shape))
        ]
        if labels is None:
            return tuple(dims)
        for axis, (dim, index) in enumerate(zip(labels.dims, labels.indexes, strict=True)):
            if dim is not None:
                is_free = dim not in taken and self._agrees(dim, leaf.shape[axis], index)
                dims[axis] = dim if is_free else f"{stem}_{dim}"
            if dims[axis] not in self.coords:
                self.label(dims[axis], index)
        renamed = dict(zip(labels.dims, dims, strict=True))
        for name, (along, values, attrs) in labels.coords.items():
            if (name := renamed.get(name, name)) not in taken:  # such as the time of the prior
                attrs = _lasting(attrs, labels.coords)
                self.coords[name] = Coordinate(
                    tuple(map(renamed.get, along)), _storable(values), attrs
                )
        self.attrs |= labels.dataset_attrs or {}
        return tuple(dims)

    def _agrees(self, dim: Hashable, size: int, index: Index | None) -> bool:
        """Whether a dimension of this name, if there is one already, is the same."""
        if dim in self.coords and index is not None:
            return np.array_equal(self.coords[dim].values, _storable(index))
        others = self.variables.values()
        return all(x.values.shape[x.dims.index(dim)] == size for x in others if dim in x.dims)

    def dataset(self, warnings: tuple[str, ...] = ()) -> "Dataset":
        try:
            import xarray
        except ImportError:
            raise ImportError("`to_xarray` needs xarray: run `pip install xarray`.") from None
        return xarray.Dataset(
            {name: tuple(variable) for name, variable in self.variables.items()},
            {name: tuple(x) for name, x in self.coords.items() if name not in self.variables},
            self.attrs | ({"warnings": "\n".join(warnings)} if warnings else {}),
        )
