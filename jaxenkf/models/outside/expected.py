"""What a simulator must return, and the check of what it did."""

import dataclasses

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from ...base.parts import is_number_list
from ...base.types import Numbers, PyTree
from .words import Form


@dataclasses.dataclass(frozen=True)
class Expected:
    """The structure of a result, with the path and form of each of its arrays."""

    structure: PyTreeDef
    paths: tuple[str, ...]
    forms: tuple[Form, ...]
    source: str
    examples: tuple[Numbers, ...] = dataclasses.field(compare=False, repr=False)

    def read(self, name: str, result: PyTree) -> list[np.ndarray]:
        """The arrays of one member's result."""
        try:
            leaves = self.structure.flatten_up_to(_unwrapped(result))
        except (TypeError, ValueError):
            found = jax.tree.structure(result, is_leaf=is_number_list)
            raise self._refusal(name, f"the structure {found}", f"{self.structure}") from None
        return [self._array(name, place, leaf) for place, leaf in enumerate(leaves)]

    def _array(self, name: str, place: int, leaf: Numbers) -> np.ndarray:
        form, where = self.forms[place], self.paths[place] and f" at `{self.paths[place]}`"
        if type(leaf) is not np.ndarray:
            leaf = _by_label(name, leaf, self.examples[place])
        array = _numbers(leaf)
        if array is None:
            raise self._refusal(name, f"{leaf!r:.60}{where}", f"numbers of shape {form.shape}")
        if array.dtype.kind == "c" and form.dtype.kind != "c":
            raise self._refusal(name, f"complex numbers{where}", "real ones")
        if array.shape != form.shape and {array.shape, form.shape} != {(), (1,)}:
            raise self._refusal(name, f"shape {array.shape}{where}", f"shape {form.shape}")
        return array.reshape(form.shape)

    def _refusal(self, name: str, found: str, wanted: str) -> ValueError:
        return ValueError(
            f"The `external` function `{name}` returned {found}, but {self.source} has {wanted}. "
            "Return that for every member, or give `external` an example of the result as `like`. "
            "To fail a member, raise an exception."
        )


def expected_like(example: PyTree, source: str) -> Expected:
    """Whole numbers in an example stand for real ones."""
    leaves, structure = jax.tree.flatten_with_path(_unwrapped(example), is_leaf=is_number_list)
    arrays = [leaf if isinstance(leaf, jax.Array) else _numbers(leaf) for _, leaf in leaves]
    forms = tuple(
        Form(x.shape, jax.dtypes.canonicalize_dtype(complex if x.dtype.kind == "c" else float))
        for x in arrays
        if x is not None and x.size
    )
    if not forms or len(forms) < len(leaves):
        raise TypeError(
            f"`like` must be an example of the result, such as np.zeros(3), not {example!r:.60}."
        )
    paths = tuple(jax.tree_util.keystr(path) for path, _ in leaves)
    labelled = tuple(leaf if _has_labels(leaf) else None for _, leaf in leaves)
    return Expected(structure, paths, forms, source, labelled)


def _unwrapped(tree: PyTree) -> PyTree:
    return dict(tree.data_vars) if hasattr(tree, "data_vars") else tree


def _numbers(value: Numbers) -> np.ndarray | None:
    """An array with NaN for what is masked, or `None` if these are no numbers."""
    if isinstance(value, jax.ShapeDtypeStruct):
        return np.broadcast_to(np.zeros((), value.dtype), value.shape)
    try:
        array = np.asanyarray(value)
    except (TypeError, ValueError):
        return None
    if array.dtype.kind not in "biufc":
        return None
    return np.ma.filled(array * 1.0, np.nan) if np.ma.isMaskedArray(array) else np.asarray(array)


def _has_labels(value: Numbers) -> bool:
    return hasattr(value, "reindex_like")


def _by_label(name: str, result: Numbers, example: Numbers) -> Numbers:
    """A pandas or xarray result in the order of the example's labels."""
    if example is None or not _has_labels(result):
        return result
    try:
        if hasattr(result, "dims") and hasattr(example, "dims"):
            shared = {axis: x for axis, x in example.indexes.items() if axis in result.indexes}
            return result.transpose(*example.dims).sel(shared)
        result, example = (x.to_pandas() if hasattr(x, "dims") else x for x in (result, example))
        if all(ours.equals(its) for ours, its in zip(example.axes, result.axes, strict=True)):
            return result
        return result.loc[tuple(example.axes) if example.ndim > 1 else example.index]
    except (KeyError, ValueError) as error:
        raise ValueError(
            f"The `external` function `{name}` returned other labels than were expected: "
            f"{error!s:.200}. Return those labels, or a plain array in their order."
        ) from None
