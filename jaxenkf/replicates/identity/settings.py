"""The settings of a computation by name, so that a refusal can say what differs."""

import dataclasses
import hashlib
from collections.abc import Iterator, Mapping

import equinox as eqx
import jax
import numpy as np

from ...base.fingerprints import Fingerprint, host_array, portable_digest
from ...base.parts import Part, is_number, is_number_list
from ...base.types import Numbers, PyTree

Described = dict[str, str]

FUNCTION = "a function"

_SHOWN_VALUES = 6


def short_digest(*chunks: bytes) -> str:
    return hashlib.sha256(b"".join(chunks)).hexdigest()[:16]


def widened(array: Numbers) -> np.ndarray:
    values = host_array(array)
    return values if np.iscomplexobj(values) else values.astype(np.float64)


def _fields(part: Part) -> Iterator[dataclasses.Field]:
    return (field for field in dataclasses.fields(part) if field.init and field.name[0] != "_")


def describe(name: str, value: PyTree) -> Described:
    """Each setting under its dotted name. Released checkpoints hold these very words."""
    if isinstance(value, Part):
        entries = {name: type(value).__name__}
        for field in _fields(value):
            path = f"{name}.{field.name}"
            entry = describe(path, getattr(value, field.name))
            # Defaults are left out, so that a later release can add a field.
            if field.default is dataclasses.MISSING or entry != describe(path, field.default):
                entries |= entry
        return entries
    if eqx.is_array(value) or is_number(value) or is_number_list(value):
        return {name: _in_short(widened(value))}
    if callable(value):
        return {name: FUNCTION}
    if hasattr(value, "data_vars") or isinstance(value, Mapping):
        entries = (describe(f"{name}[{key!r}]", item) for key, item in value.items())
        return {path: text for entry in entries for path, text in entry.items()}
    if hasattr(value, "__array__") and np.asarray(value).dtype.kind in "biufc":
        return {name: _in_short(widened(value))}
    is_plain = value is None or isinstance(value, bool | str)
    return {name: repr(value) if is_plain else _of_tree(value)}


def _in_short(array: np.ndarray) -> str:
    is_short = array.size <= _SHOWN_VALUES
    return str(array.tolist()) if is_short else f"{array.shape} {short_digest(array.tobytes())}"


def _of_tree(value: PyTree) -> str:
    return f"{type(value).__name__} {portable_digest(jax.tree.leaves(value))[:16]}"


def describe_code(name: str, value: PyTree) -> Described:
    """A digest of each of the user's functions and classes, none of which is called."""
    if not isinstance(value, Part):
        return {name: portable_digest(value)[:16]} if callable(value) else {}
    kind = type(value)
    entries = {name: portable_digest(kind)[:16]} if Fingerprint(kind).is_users else {}
    for field in _fields(value):
        entries |= describe_code(f"{name}.{field.name}", getattr(value, field.name))
    return entries


def differences(saved: Described, current: Described) -> list[str]:
    names = sorted(saved.keys() | current.keys())
    pairs = {n: (saved.get(n, "the default"), current.get(n, "the default")) for n in names}
    return [f"`{n}` was {old} and is now {new}" for n, (old, new) in pairs.items() if old != new]
