"""Results on their way out of `jax.vmap`, and on their way in."""

import functools
import inspect
from collections.abc import Callable
from typing import Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .parts import Wrapper
from .results import Result
from .types import AnyArray, PyTree

Kind = TypeVar("Kind", bound=type[Result])


def one_at_a_time(field: str, axes: int = 1) -> Callable[[Kind], Kind]:
    """For a result whose methods would mistake a mapped axis for one of its own.

    It is mapped if `field` has more than so many `axes`. Then it says how to take one result.
    """

    def guarded(name: str, method: Callable[..., PyTree]) -> Callable[..., PyTree]:
        @functools.wraps(method)
        def call(self: Result, *arguments: PyTree, **keywords: PyTree) -> PyTree:
            shape = np.shape(getattr(self, field))
            if not (mapped := shape[: len(shape) - axes]):
                return method(self, *arguments, **keywords)
            advice = (
                f"This {type(self).__name__} holds {' × '.join(map(str, mapped))} results, stacked "
                "by `vmap` or a scan. Take the first with `jax.tree.map(lambda x: "
                f"x[{', '.join('0' * len(mapped))}], result)`."
            )
            if name in ("report", "_diagnose"):
                return [advice]
            raise ValueError(advice)

        return call

    def decorate(kind: Kind) -> Kind:
        for name, member in list(vars(kind).items()):
            if inspect.isfunction(member) and (name[0] != "_" or name == "_diagnose"):
                setattr(kind, name, guarded(name, member))
        return kind

    return decorate


@jax.tree_util.register_pytree_node_class
class Repeated(Wrapper):
    """What all replicates share. It reads back as one, but `vmap` finds a copy for each."""

    def __init__(self, copies: PyTree, axes: tuple[int, ...]) -> None:
        self._copies, self._axes = copies, axes

    @classmethod
    def of(cls, shared: PyTree, count: int) -> Self:
        def copies(x: AnyArray) -> AnyArray:
            return (jnp if isinstance(x, jax.Array) else np).broadcast_to(x, (count, *np.shape(x)))

        return cls(jax.tree.map(copies, shared), tuple(map(np.ndim, jax.tree.leaves(shared))))

    @property
    def value(self) -> PyTree:  # pyright: ignore[reportIncompatibleVariableOverride]
        leaves, structure = jax.tree.flatten(self._copies)
        return structure.unflatten(
            x[(..., 0, *[slice(None)] * axes)] if np.ndim(x) > axes else x
            for x, axes in zip(leaves, self._axes, strict=True)
        )

    def tree_flatten(self) -> tuple[tuple[PyTree], tuple[int, ...]]:
        return (self._copies,), self._axes

    @classmethod
    def tree_unflatten(cls, axes: tuple[int, ...], children: tuple[PyTree]) -> Self:
        return cls(children[0], axes)
