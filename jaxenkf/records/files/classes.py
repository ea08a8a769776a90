"""Find the class that a file names. Nothing is imported, and no code of the file's choice runs."""

import dataclasses
import sys
from collections.abc import Iterator

import jax
import numpy as np

from ...base.types import PyTree

_PACKAGE = __name__.partition(".")[0]


def field_names(kind: type) -> tuple[str, ...] | None:
    """The fields of one of our own records, or `None` for any other class."""
    if kind.__module__.partition(".")[0] != _PACKAGE:
        return None
    if dataclasses.is_dataclass(kind):
        return tuple(field.name for field in dataclasses.fields(kind))
    return getattr(kind, "_fields", None)


def _own_classes(name: str) -> Iterator[type]:
    for path, module in list(sys.modules.items()):
        kind = vars(module).get(name) if path.partition(".")[0] == _PACKAGE else None
        if isinstance(kind, type) and kind.__module__ == path:
            yield kind


def own_record(name: str, values: dict[str, PyTree]) -> PyTree:
    """Classes are found by name and fields, so that they can move and gain fields."""
    kind = next((k for k in _own_classes(name) if set(values) <= set(field_names(k) or ())), None)
    if kind is None:
        raise ValueError(
            f"The file holds a {name} with {', '.join(values)}, which this jaxenkf does not know. "
            "Upgrade jaxenkf to open it."
        )
    if not dataclasses.is_dataclass(kind):
        return kind(**values)
    record = object.__new__(kind)
    for field in dataclasses.fields(kind):
        convert = field.metadata.get("converter") or (lambda value: value)
        object.__setattr__(record, field.name, convert(values.get(field.name, field.default)))
    return record


def leaf_paths(tree: PyTree) -> list[str]:
    return [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(tree)]


def _nodes(tree: PyTree) -> Iterator[PyTree]:
    """Every subtree. A model, a prior or a result stands for a state of its form too."""
    if jax.tree_util.all_leaves([tree]):
        return
    if field_names(type(tree)) is not None and hasattr(getattr(tree, "layout", None), "example"):
        yield from _nodes(tree.layout.example())
    yield tree
    for child in jax.tree.leaves(tree, is_leaf=lambda node: node is not tree):
        yield from _nodes(child)


def _fits(example: PyTree, leaf: PyTree) -> bool:
    """Whether their shapes agree, leading axes aside."""
    shapes = (reversed(getattr(x, "shape", ())) for x in (example, leaf))
    return all(np.equal(*sizes) for sizes in zip(*shapes, strict=False))


def examples(name: str, paths: list[str], like: PyTree) -> list[PyTree]:
    return [x for x in _nodes(like) if type(x).__name__ == name and leaf_paths(x) == paths]


def like_example(name: str, paths: list[str], leaves: list[PyTree], like: PyTree) -> PyTree:
    """A user's class around these leaves. One that is `None`, a function, comes from `like`."""
    if not (found := examples(name, paths, like)):
        raise ValueError(
            f"The file holds your own class {name}, with {', '.join(paths)}, "
            + ("and files hold no code" if like is None else "but `like` holds no such value")
            + ". Pass an example as `like`: a state, the model, or a tuple of several."
        )
    example = max(found, key=lambda x: sum(map(_fits, jax.tree.leaves(x), leaves)))
    own, structure = jax.tree.flatten(example)
    return structure.unflatten(a if b is None else b for a, b in zip(own, leaves, strict=True))
