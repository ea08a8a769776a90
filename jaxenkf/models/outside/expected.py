"""What a simulator must return, and the check of what it did."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import TypeAlias

import jax
import numpy as np

from ...base.parts import is_number_list
from ...base.types import AnyArray, Numbers, PyTree
from ...records.containers import Labelled, is_dataset, labelled, opened
from ...records.labels import Labels, aligned
from ...records.layout import Layout
from .words import Form

Structure: TypeAlias = PyTree
"""A `PyTreeDef`, which type checkers cannot see."""


class IncompleteResult(ValueError):
    """A result with too few values or labels, as from a simulator that stopped early."""


@contextlib.contextmanager
def spoken_of(subject: str) -> Iterator[None]:
    """Layouts and labels word their errors for a state. These are about something else."""
    try:
        yield
    except (TypeError, ValueError) as error:
        text = str(error).replace("the state", subject).replace("the prior's", "that")
        raise (ValueError if isinstance(error, ValueError) else TypeError)(text) from None


@dataclasses.dataclass(frozen=True)
class Expected:
    """The structure of a result, with the path, form and labels of each of its arrays."""

    structure: Structure
    paths: tuple[str, ...]
    forms: tuple[Form, ...]
    labels: tuple[Labels | None, ...]
    source: str

    def read(self, name: str, result: PyTree) -> list[np.ndarray]:
        """The arrays of one member's result."""
        try:
            leaves = self.structure.flatten_up_to(opened(result) if is_dataset(result) else result)
        except (TypeError, ValueError):
            found = jax.tree.structure(result, is_leaf=_is_array)
            raise self._refusal(name, f"the structure {found}", f"{self.structure}") from None
        return [self._array(name, place, leaf) for place, leaf in enumerate(leaves)]

    def _array(self, name: str, place: int, leaf: Numbers) -> np.ndarray:
        form, where = self.forms[place], self.paths[place] and f" at `{self.paths[place]}`"
        found = _numbers(leaf)
        if found is None:
            raise self._refusal(name, f"{leaf!r:.60}{where}", f"numbers of shape {form.shape}")
        array = np.asarray(found.values)
        if found.labels and (labels := self.labels[place]):
            try:
                array = np.asarray(
                    aligned(f"{name}(...)", array, found.labels, labels, of=self.source)
                )
            except ValueError as error:
                raise IncompleteResult(str(error)) from None
        if array.dtype.kind == "c" and form.dtype.kind != "c":
            raise self._refusal(name, f"complex numbers{where}", "real ones")
        if array.shape != form.shape and {array.shape, form.shape} != {(), (1,)}:
            error = self._refusal(name, f"shape {array.shape}{where}", f"shape {form.shape}")
            is_short = array.ndim == len(form.shape) and all(np.less_equal(array.shape, form.shape))
            raise IncompleteResult(*error.args) if is_short or not array.size else error
        return array.reshape(form.shape)

    def labelled_as(self, wanted: "Expected") -> "Expected":
        """An array with no labels of its own takes those of its counterpart of the same shape."""
        if self.structure != wanted.structure:
            return self
        labels = tuple(
            own or (other if form.shape == like.shape else None)
            for own, other, form, like in zip(
                self.labels, wanted.labels, self.forms, wanted.forms, strict=True
            )
        )
        return dataclasses.replace(self, labels=labels)

    def in_order_of(self, wanted: "Expected", arrays: list[AnyArray]) -> list[AnyArray]:
        """Arrays of this form, lined up with the labels of another."""
        if self.structure != wanted.structure:
            return arrays
        return [
            aligned("like", array, have, want, of=wanted.source)
            if have and want and have is not want and len(have.dims) == len(want.dims)
            else array
            for array, have, want in zip(arrays, self.labels, wanted.labels, strict=True)
        ]

    def _refusal(self, name: str, found: str, wanted: str) -> ValueError:
        return ValueError(
            f"The `external` function `{name}` returned {found}, but {self.source} has {wanted}. "
            "Return that for every member, or give `external` an example of the result as `like`. "
            "To fail a member, raise an exception."
        )


def expected_like(example: PyTree, source: str) -> Expected:
    """Whole numbers in an example stand for real ones."""
    pairs, structure = jax.tree.flatten_with_path(opened(example), is_leaf=_is_array)
    arrays = [x for _, leaf in pairs if (x := _numbers(leaf)) is not None and x.values.size]
    if not arrays or len(arrays) < len(pairs):
        raise TypeError(
            f"`like` must be an example of the result, such as np.zeros(3), not {example!r:.60}."
        )
    paths = tuple(jax.tree_util.keystr(path) for path, _ in pairs)
    kinds = (complex if x.values.dtype.kind == "c" else float for x in arrays)
    shapes, dtypes = (x.values.shape for x in arrays), map(jax.dtypes.canonicalize_dtype, kinds)
    forms = tuple(map(Form, shapes, dtypes))
    return Expected(structure, paths, forms, tuple(x.labels for x in arrays), source)


def expected_as(layout: Layout, source: str) -> Expected:
    labels = tuple(leaf.labels for leaf in layout.leaves)
    return dataclasses.replace(expected_like(layout.example(), source), labels=labels)


def expected_columns(names: np.ndarray) -> Expected:
    row = Labelled(np.zeros(len(names)), Labels("pandas", (None,), (names,)))
    return expected_like(row, "a row of the record")


def _is_array(node: PyTree) -> bool:
    """A list or a plain tuple of numbers is one array, as it is in a prior."""
    return isinstance(node, Labelled) or (is_number_list(node) and not hasattr(node, "_fields"))


def _numbers(value: Numbers) -> Labelled | None:
    """An array with NaN for what is masked, or `None` if these are no numbers."""
    if isinstance(value, jax.ShapeDtypeStruct):
        return Labelled(np.broadcast_to(np.zeros((), value.dtype), value.shape))
    try:
        array = labelled(value)
    except (AttributeError, TypeError, ValueError):
        return None
    return array if array.values.dtype.kind in "biufc" else None
