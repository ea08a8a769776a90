"""A description of a computation, exact enough to tell whether saved work belongs to it."""

import dataclasses
import hashlib
import re
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..base import traces
from ..base.parts import Part, is_number, is_number_list

Identity = dict[str, Any]

_SHOWN_VALUES = 6


def _digest(*chunks: bytes) -> str:
    return hashlib.sha256(b"".join(chunks)).hexdigest()[:16]


def _values(array: Any) -> np.ndarray:
    is_key = jnp.issubdtype(getattr(array, "dtype", float), jax.dtypes.prng_key)
    values = np.asarray(jax.random.key_data(array) if is_key else array)
    return values if np.iscomplexobj(values) else values.astype(np.float64)


def describe(name: str, value: Any) -> Identity:
    """Each setting under its dotted name. Functions need `describe_function` as well."""
    if isinstance(value, Part):
        entries: Identity = {name: type(value).__name__}
        for field in dataclasses.fields(value):
            path = f"{name}.{field.name}"
            entry = describe(path, getattr(value, field.name))
            # Defaults are left out, so that a later release can add a field.
            if field.default is dataclasses.MISSING or entry != describe(path, field.default):
                entries |= entry
        return entries
    if (
        eqx.is_array(value)
        or is_number(value)
        or is_number_list(value)
        or hasattr(value, "__array__")
    ):
        array = _values(value)
        is_short = array.size <= _SHOWN_VALUES
        return {
            name: str(array.tolist()) if is_short else f"{array.shape} {_digest(array.tobytes())}"
        }
    return {name: "a function" if callable(value) else repr(value)}


def describe_function(function: Callable[..., Any], probes: list[tuple[Any, ...]]) -> Identity:
    """A function's values at some arguments, and a digest of its operations and constants.

    The digest sees every change, but holds for one version of JAX. The values hold for any.
    """
    values = [_values(function(*probe)).ravel()[:64].tolist() for probe in probes]
    jaxpr = jax.make_jaxpr(lambda *arguments: function(*arguments))(*probes[0])
    nested = [p for equation, _ in traces.equations(jaxpr) for p in equation.params.values()]
    consts = [const for item in (jaxpr, *nested) for const in getattr(item, "consts", ())]
    text = re.sub(r"0x[0-9a-f]+", "", str(jaxpr)).encode()
    code = _digest(text, *(_values(const).tobytes() for const in consts))
    return {"values": values, "code": code, "jax": jax.__version__}


def _same_function(saved: Identity, current: Identity) -> bool:
    if saved.get("jax") == current.get("jax") and saved.get("code") != current.get("code"):
        return False
    old, new = np.array(saved["values"]), np.array(current["values"])
    scale = np.abs(old[np.isfinite(old)]).max(initial=0)
    tolerance = 1000 * np.finfo(jax.dtypes.canonicalize_dtype(float)).eps * scale
    return old.shape == new.shape and np.allclose(old, new, 0, tolerance, equal_nan=True)


def differences(saved: Identity, current: Identity) -> list[str]:
    found = []
    for name in sorted(saved.keys() | current.keys()):
        old, new = saved.get(name, "the default"), current.get(name, "the default")
        if isinstance(old, dict) and isinstance(new, dict):
            if not _same_function(old, new):
                found.append(f"`{name}` is another function")
        elif old != new:
            old, new = ("a function" if isinstance(x, dict) else x for x in (old, new))
            found.append(f"`{name}` was {old} and is now {new}")
    return found
