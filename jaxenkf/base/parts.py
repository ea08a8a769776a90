"""The base class of models and filters, and how their fields cross `jit`."""

import dataclasses
from typing import TYPE_CHECKING, Any, TypeVar

import equinox as eqx
import jax
import jax.core
import numpy as np

Tree = TypeVar("Tree")


class Wrapper:
    """What a part holds in place of an argument, which reads back as `value`."""

    value: Any


@jax.tree_util.register_static
class Static(Wrapper):
    """A function or a fixed array, kept in a pytree's structure and not among its leaves."""

    def __init__(self, value: Any) -> None:
        self.value = value
        if callable(value):
            self._key = value if value.__hash__ else id(value)
        else:
            array = np.asarray(value)
            content = tuple(array.flat) if array.dtype == object else array.tobytes()
            self._key = (array.shape, array.dtype.str, content)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and self._key == other._key

    def __repr__(self) -> str:
        return repr(self.value)


class Part(eqx.Module):
    """An Equinox module whose `Static` fields read back as they were given.

    So a model that holds a plain function still passes through `jax.jit` and `jax.grad`.
    """

    if not TYPE_CHECKING:

        def __getattribute__(self, name: str) -> Any:
            value = super().__getattribute__(name)
            return value.value if isinstance(value, Wrapper) else value


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def hide_function(value: Any) -> Any:
    is_plain_function = callable(value) and jax.tree_util.all_leaves([value])
    return Static(value) if is_plain_function else value


def hide_array(value: Any) -> Any:
    return value if value is None or is_traced(value) else Static(value)


def function_field(default: Any = dataclasses.MISSING, *, kw_only: bool = False) -> Any:
    """A field for a plain function, or for a module whose leaves stay trainable."""
    return eqx.field(default=default, kw_only=kw_only, converter=hide_function)


def fixed_field(default: Any = dataclasses.MISSING, *, kw_only: bool = False) -> Any:
    """A field for an array that stays known at compile time."""
    return eqx.field(default=default, kw_only=kw_only, converter=hide_array)


def ranged_field(domain: str, default: Any = dataclasses.MISSING) -> Any:
    """A field whose values `tune` keeps inside the named domain."""
    return eqx.field(default=default, converter=hide_function, metadata={"domain": domain})


def is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def is_literally(value: Any, number: float) -> bool:
    """Whether `value` is this Python number, so that the work it asks for can be left out."""
    return is_number(value) and value == number


def is_number_list(value: Any) -> bool:
    if not isinstance(value, list | tuple) or not value:
        return False
    return all(is_number(leaf) for leaf in jax.tree.leaves(value))


def numbers_as_arrays(tree: Tree) -> Tree:
    """Turn the Python numbers of parts into arrays, so that a new value needs no new compile.

    Zero and one stay, since they switch work off. So does all that a user's module holds, since
    its code may branch on it.
    """

    def is_foreign(node: Any) -> bool:
        return isinstance(node, eqx.Module) and not isinstance(node, Part)

    def convert(node: Any) -> Any:
        is_list = isinstance(node, list) and is_number_list(node)
        if is_list or (isinstance(node, float) and node not in (0.0, 1.0)):
            return np.asarray(node, dtype=float)
        return node

    return jax.tree.map(
        convert, tree, is_leaf=lambda node: is_foreign(node) or is_number_list(node)
    )
