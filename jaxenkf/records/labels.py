"""The labels of one array, apart from its values, and how two labelled arrays are lined up."""

import dataclasses
import functools
import hashlib
from collections.abc import Hashable, Mapping
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Int

from ..base.types import AnyArray, Numbers

Attributes: TypeAlias = Mapping[Hashable, object]
Index: TypeAlias = Numbers
"""The labels along one axis: a pandas index or a vector."""

_SHOWN_LABELS = 4


class Coordinate(NamedTuple):
    dims: tuple[Hashable, ...]
    values: np.ndarray
    attrs: Attributes


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Labels:
    """What pandas or xarray knows of an array. It is hashable, and compares by content."""

    library: Literal["pandas", "xarray"]
    dims: tuple[Hashable, ...]
    indexes: tuple[Index | None, ...]
    coords: Mapping[Hashable, Coordinate] = dataclasses.field(default_factory=dict)
    attrs: Attributes = dataclasses.field(default_factory=dict)
    name: Hashable = None
    dataset_attrs: Attributes | None = None  # for a variable of a Dataset

    @functools.cached_property
    def _digest(self) -> str:
        arrays = [*self.indexes, *(coordinate.values for coordinate in self.coords.values())]
        coords = [(name, c.dims, c.attrs) for name, c in self.coords.items()]
        text = (self.library, self.dims, coords, self.attrs, self.name, self.dataset_attrs)
        digest = hashlib.sha256(repr(text).encode())
        for array in map(np.asarray, arrays):
            is_text = array.dtype.kind in "OUT"
            digest.update(repr(array.tolist()).encode() if is_text else array.tobytes())
        return digest.hexdigest()[:32]

    def __hash__(self) -> int:
        return hash(self.dims)

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Labels) and self._digest == other._digest)

    def __repr__(self) -> str:
        return f"Labels({self.dims}, {self._digest})"

    def without(self, axis: int) -> "Labels":
        """The labels of one slice across this axis."""
        kept = [i for i in range(len(self.dims)) if i != axis]
        return dataclasses.replace(
            self,
            dims=tuple(self.dims[i] for i in kept),
            indexes=tuple(self.indexes[i] for i in kept),
            coords={n: c for n, c in self.coords.items() if self.dims[axis] not in c.dims},
        )


class Mask:
    """The cells of an array that are no part of the state. It is cheap to hash and compare."""

    def __init__(self, hidden: Bool[np.ndarray, "..."]) -> None:
        self.hidden = hidden
        self._key = (hidden.shape, np.packbits(hidden).tobytes())

    @functools.cached_property
    def kept(self) -> Int[np.ndarray, " kept"]:
        """Where the other cells lie, in C order."""
        return np.flatnonzero(~self.hidden).astype(np.int32)

    @functools.cached_property
    def sources(self) -> Int[np.ndarray, "..."]:
        """For each cell, its place among the kept ones. A hidden cell points just past them."""
        places = np.cumsum(~self.hidden, dtype=np.int32).reshape(self.hidden.shape) - 1
        return np.where(self.hidden, np.int32(len(self.kept)), places)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Mask) and self._key == other._key

    def __repr__(self) -> str:
        return f"Mask({self._key[0]}, {hashlib.sha256(self._key[1]).hexdigest()[:32]})"


def listed(labels: Index) -> str:
    """The first few labels, for a message."""
    shown = [repr(str(x)) if isinstance(x, str) else str(x) for x in labels[:_SHOWN_LABELS]]
    return ", ".join(shown + ["…"] * (len(labels) > _SHOWN_LABELS))


def counts_up(index: Index) -> bool:
    """Whether these labels are 0, 1, 2, …, which pandas gives to what has none."""
    index = np.asarray(index)
    return index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index)))


def _comparable(have: np.ndarray, want: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A grid stored in float32 is the same grid as in float64, and so with units of dates."""
    kinds = {have.dtype.kind, want.dtype.kind}
    if kinds == {"f"}:
        coarser = min(have.dtype, want.dtype, key=lambda dtype: dtype.itemsize)
        return have.astype(coarser), want.astype(coarser)
    if kinds in ({"M"}, {"m"}):
        return have.astype(finer := np.result_type(have, want)), want.astype(finer)
    return have, want


def order(name: str, have: Index | None, want: Index | None, of: str) -> np.ndarray | None:
    """Where each label of `want` lies in `have`, or `None` if positions can stand as they are."""
    if have is None or want is None:
        return None
    have, want = np.asarray(have), np.asarray(want)
    keys, wanted = (labels.tolist() for labels in _comparable(have, want))
    if keys == wanted:
        return None
    places = {label: place for place, label in enumerate(keys)}
    missing = [place for place, label in enumerate(wanted) if label not in places]
    if (missing or len(have) != len(want)) and (counts_up(have) or counts_up(want)):
        return None
    if missing:
        raise ValueError(
            f"`{name}` lacks the labels {listed(want[missing])} of {of}: its own are "
            f"{listed(have)}. Give both the same labels, or pass a plain array to go by position."
        )
    if len(places) < len(keys) or len(set(wanted)) < len(wanted):
        raise ValueError(
            f"`{name}` cannot be lined up with {of}, since labels are repeated. Give both the "
            "same labels in the same order, or pass a plain array to go by position."
        )
    return np.array([places[label] for label in wanted])


def reordered(
    name: str, values: AnyArray, axis: int, have: Index | None, want: Index | None, of: str
) -> AnyArray:
    places = order(name, have, want, of)
    return values if places is None else values[(slice(None),) * (axis % values.ndim) + (places,)]


def aligned(
    name: str, values: AnyArray, have: Labels, want: Labels, *, extra_last: bool = False
) -> AnyArray:
    """`values` with the axes and the order of `want`, the state's.

    Further axes come first, or last with `extra_last`. A dimension that is absent gets size 1.
    """
    indexes, count = list(have.indexes), len(want.dims)
    if have.library == want.library == "xarray":
        extra = [dim for dim in have.dims if dim not in want.dims]
        absent = [dim for dim in want.dims if dim not in have.dims]
        renamed = count == len(have.dims) == 1 and indexes[0] is not None
        if len(extra) > extra_last and absent and not renamed:
            raise ValueError(
                f"`{name}` has the dimensions {have.dims}, but the state has {want.dims}. "
                "Rename them, or pass a plain array to go by position."
            )
        if not renamed:
            dims = [*have.dims, *absent]
            values = values.reshape(values.shape + (1,) * len(absent))
            wanted = [*want.dims, *extra] if extra_last else [*extra, *want.dims]
            axes = [dims.index(dim) for dim in wanted]
            indexes += [None] * len(absent)
            values, indexes = values.transpose(axes), [indexes[axis] for axis in axes]
    if values.ndim < count:
        return values
    for axis, index in enumerate(want.indexes, 0 if extra_last else values.ndim - count):
        values = reordered(name, values, axis, indexes[axis], index, "the state")
    return values
