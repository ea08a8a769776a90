"""Positions as the user gave them, kept on the host, and read into flat arrays."""

import hashlib
from collections.abc import Hashable
from typing import Self, TypeAlias

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from ...base.checks import host_floats
from ...base.fingerprints import contents
from ...base.parts import Wrapper, hide_function, is_traced
from ...base.types import AnyArray, Numbers, PyTree
from ...records.containers import carried, labelled, opened
from ...records.labels import Index, counts_up, order
from ...records.layout import Layout
from ...records.leaves import library

Positions: TypeAlias = Float[AnyArray, "n space"]
"""A row is finite, or all infinite for what is global, or all NaN for what has no position."""


class Places:
    """Known positions, in any container, as they were at one moment. They compare by content."""

    def __init__(self, value: PyTree) -> None:
        self.value, self._marks = value, _marks(value)
        self.tree = jax.tree.map(np.array, opened(_lists_as_arrays(value)))
        leaves, self._structure = jax.tree.flatten(self.tree)
        digest = hashlib.sha256(repr([(x.shape, x.dtype) for x in leaves]).encode())
        for leaf in leaves:
            digest.update(host_floats("positions", leaf).tobytes())
        self._digest = digest.hexdigest()

    def now(self) -> "Places":
        """These, unless the user's arrays have since been changed in place."""
        return self if _marks(self.value) == self._marks else Places(self.value)

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        is_alike = isinstance(other, Places) and self._digest == other._digest
        return is_alike and self._structure == other._structure  # pyright: ignore

    def __repr__(self) -> str:
        return f"Places({self._structure}, {self._digest[:32]})"


@jax.tree_util.register_pytree_node_class
class HeldPlaces(Wrapper):
    """A part's positions. They are in its structure, so they stay known in a trace."""

    def __init__(self, places: Places) -> None:
        self.value, self._places = places.value, places

    def now(self) -> Places:
        self._places = self._places.now()
        return self._places

    def tree_flatten(self) -> tuple[tuple[()], Places]:
        return (), self.now()

    @classmethod
    def tree_unflatten(cls, places: Places, _: tuple[()]) -> Self:
        return cls(places)

    def __repr__(self) -> str:
        return repr(self._places)


def _marks(value: PyTree) -> list[Hashable]:
    """Checksums, which cost far less than reading the positions anew."""
    if isinstance(value, np.ndarray):
        return [contents(value)]
    leaves = jax.tree.leaves(opened(_lists_as_arrays(value)))
    return [contents(np.asarray(leaf)) for leaf in leaves if not isinstance(leaf, jax.Array)]


def _lists_as_arrays(value: PyTree) -> PyTree:
    """A long list of numbers is slow to walk as a tree."""
    is_numbers = isinstance(value, list) and all(isinstance(x, int | float) for x in value)
    return np.array(value) if is_numbers else value


def _kept_on_host(value: PyTree) -> PyTree:
    if isinstance(value, Wrapper) or callable(value):
        return hide_function(value)
    return carried(value) if is_traced(value) else HeldPlaces(Places(value))


def places_field() -> PyTree:
    return eqx.field(converter=_kept_on_host)


def tidied(positions: Float[AnyArray, "n *space"]) -> Positions:
    """One coordinate that is NaN or infinite decides for its whole row."""
    xp = library(positions)
    positions = positions.reshape(len(positions), -1)
    is_absent, is_global = (test(positions).any(1, keepdims=True) for test in (xp.isnan, xp.isinf))
    return xp.where(is_absent, np.nan, xp.where(is_global, np.inf, positions))


def _floats(name: str, values: AnyArray) -> AnyArray:
    return values.astype(float) if is_traced(values) else host_floats(name, values)


def read_state(given: PyTree, layout: Layout) -> Positions:
    name = "state_positions"
    if layout.is_flat and isinstance(given, np.ndarray) and given.ndim:
        check_rows("state", len(given), layout.size)
    positions = tidied(_floats(name, layout.flatten_positions(given, name)))
    if not is_traced(positions) and np.isnan(positions).any():
        raise ValueError(
            f"`{name}` holds NaN for component {np.isnan(positions[:, 0]).argmax()} of the state. "
            "Give it a position, or infinity if it is global. Only masked cells may have none."
        )
    return positions


def read_observations(given: Numbers, rows: tuple[int, ...] | None = None) -> Positions:
    name = "observation_positions"
    values = _floats(name, labelled(given).values)
    if values.ndim not in (1, 2) or values.size == 0:
        raise ValueError(
            f"`{name}` must have shape (p,) or (p, space dimensions), not {values.shape}."
        )
    return tidied(values if rows is None else values[np.array(rows)])


def rows_by_label(given: Numbers, names: Index | None) -> tuple[int, ...] | None:
    """Which position belongs to each of the record's columns, if both are labelled."""
    labels = None if names is None else labelled(given).labels
    own = labels.indexes[0] if labels and labels.indexes else None
    if own is None or counts_up(names) or not set(np.asarray(own)) & set(np.asarray(names)):
        return None
    rows = order("observation_positions", own, names, "the record")
    return None if rows is None else tuple(rows.tolist())


def check_rows(place: str, rows: int, size: int) -> None:
    if rows != size:
        raise ValueError(
            f"`{place}_positions` has {rows} rows, but the {place} has {size} components. "
            "Give one position for each."
        )


def check_space(space: int, **others: int | None) -> None:
    """`None` stands for what is one number for all axes."""
    for name, size in others.items():
        if size not in (None, space):
            raise ValueError(
                f"Positions must lie in one space, but `state_positions` has {space} axes and "
                f"`{name}` has {size}. The last axis of positions is the one for space."
            )
