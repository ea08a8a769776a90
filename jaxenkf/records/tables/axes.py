"""Which axis of the state, or of the record, an axis of `inputs` runs along."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from ...base.types import AnyArray
from ..dates import are_text
from ..labels import Labels, aligned, are_labels, check_same_grid, comparable, is_shuffle
from ..leaves import Leaf


class _Target(NamedTuple):
    labels: Labels
    axis: int
    of: str

    def kinship(self, have: Labels, axis: int) -> tuple[bool, bool, bool]:
        """The signs that an axis is this one, the surest first."""
        own = self.labels.index(self.axis)
        index, dim = have.index(axis, own), self.labels.dim(self.axis)
        is_named = dim is not None and dim == have.dim(axis)
        if index is None or own is None or not (are_labels(index) or are_labels(own)):
            return False, is_named, False
        if is_shuffle(index, own):
            return True, is_named or dim is None, True
        # Numbers on another axis may share a few values by chance, as levels and latitudes do.
        keys, wanted = map(set, comparable(index, own))
        is_close = are_labels(index) and are_labels(own) and not keys.isdisjoint(wanted)
        is_close &= len(index) == len(own) or (are_text(index) and keys > wanted)
        return False, is_named, is_close


class Axes:
    """Lines up arrays with a state of these leaves, and with a record of these columns."""

    def __init__(self, leaves: tuple[Leaf, ...], names: np.ndarray | None) -> None:
        known = [(leaf.labels, f"the state{leaf.path}") for leaf in leaves if leaf.labels]
        if names is not None:
            known.append((Labels("pandas", (None,), (names,)), "the record's columns"))
        self._known = known
        self._targets = [_Target(x, axis, of) for x, of in known for axis in range(len(x.dims))]
        self._others: dict[Hashable, tuple[str, np.ndarray]] = {}

    def lined_up(self, name: str, values: AnyArray, have: Labels) -> AnyArray:
        """`have` labels the last axes. Those that neither the state nor the record has stay."""
        lead, found = values.ndim - len(have.dims), {}
        for labels, of in self._known:
            check_same_grid(name, have, labels, of)
        for axis in range(len(have.dims)):
            signs = [target.kinship(have, axis) for target in self._targets]
            if not any(best := max(signs, default=())):
                self._check_among_inputs(name, have, axis)
                continue
            targets = [x for x, sign in zip(self._targets, signs, strict=True) if sign == best]
            size = values.shape[lead + axis]
            places = _places(name, size, have.only(axis), targets)
            if not np.array_equal(places, np.arange(size)):
                values = values[(slice(None),) * (lead + axis) + (places,)]
            found[lead + axis] = targets
        return values.transpose(_in_the_states_order(values.ndim, found))

    def _check_among_inputs(self, name: str, have: Labels, axis: int) -> None:
        dim, index = have.dim(axis), have.index(axis)
        if dim is not None and index is not None:
            other, first = self._others.setdefault(dim, (name, index))
            keys, wanted = comparable(index, first)
            if keys != wanted and is_shuffle(index, first):
                raise ValueError(
                    f"`{name}` has its {dim!r} in another order than `{other}`. Put both in one "
                    "order, as with .reindex_like."
                )


def _places(name: str, size: int, have: Labels, targets: list[_Target]) -> AnyArray:
    first, *others = (
        aligned(name, np.arange(size), have, x.labels.only(x.axis), of=x.of) for x in targets
    )
    for places, target in zip(others, targets[1:], strict=True):
        if not np.array_equal(places, first):
            raise ValueError(
                f"`{name}` has the labels of both {targets[0].of} and {target.of}, which hold them "
                "in different orders. Put those in one order, or pass a plain array to go by "
                "position."
            )
    return first


def _in_the_states_order(count: int, found: dict[int, list[_Target]]) -> list[int]:
    """The axes of the leaf that has the most of them trade places, and the others stay."""
    best: dict[int, int] = {}
    for of in dict.fromkeys(target.of for targets in found.values() for target in targets):
        own = {axis: [x.axis for x in targets if x.of == of] for axis, targets in found.items()}
        best = max(best, {axis: x[0] for axis, x in own.items() if len(x) == 1}, key=len)
    moved = iter(sorted(best, key=best.__getitem__))
    return [next(moved) if axis in best else axis for axis in range(count)]
