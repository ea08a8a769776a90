"""Digests of a traced program and of its arguments, the same in every process."""

import hashlib
import re
from collections.abc import Iterable, Mapping

import jax
import numpy as np
from jaxtyping import PyTree

from . import traces
from .fingerprints import host_array, portable_digest
from .internals import or_else

_ADDRESS = re.compile(r"0x[0-9a-f]+")
_FOR_PEOPLE = {"name", "debug_info"}


def of_arrays(arrays: Iterable[jax.Array | np.ndarray]) -> str:
    digest = hashlib.sha256()
    for array in map(host_array, arrays):
        array = array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)
        digest.update(f"{array.shape} {array.dtype}".encode())
        digest.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
    return digest.hexdigest()


def _printed(jaxpr: traces.Jaxpr) -> tuple[bytes, list[PyTree]]:
    return _ADDRESS.sub("", str(jaxpr)).encode(), list(getattr(jaxpr, "consts", ()))


@or_else(_printed)
def text_and_constants(jaxpr: traces.Jaxpr) -> tuple[bytes, list[PyTree]]:
    """What the first release told programs apart by."""
    nested = [p for equation, _ in traces.equations(jaxpr) for p in equation.params.values()]
    text, consts = _printed(jaxpr)
    return text, consts + [const for item in nested for const in getattr(item, "consts", ())]


def _of_text(jaxpr: traces.Jaxpr) -> str:
    text, consts = _printed(jaxpr)
    return of_arrays([np.frombuffer(text, np.uint8), *consts])


@or_else(_of_text)
def of_program(jaxpr: traces.Jaxpr) -> str:
    """Of its operations and constants, and of the Python that it calls. Names do not count."""
    inner, inputs, consts = traces.open_jaxpr(jaxpr)
    labels = {var: _of_constant(const) for var, const in zip(inputs, consts, strict=False)}
    labels |= {var: f"{n}:{var.aval}" for n, var in enumerate(inputs[len(consts) :])}

    def label(atom: traces.Atom) -> str:
        value = traces.value_of(atom, labels)
        return f"{atom.aval} {np.asarray(value).tobytes()}" if traces.is_literal(atom) else value

    digest = hashlib.sha256()
    for number, equation in enumerate(inner.eqns):
        words = [traces.name(equation), _of_parameters(equation), *map(label, equation.invars)]
        digest.update(repr(words).encode())
        labels |= {var: f"{number}.{n}" for n, var in enumerate(equation.outvars)}
    digest.update(repr([label(atom) for atom in inner.outvars]).encode())
    return digest.hexdigest()


def _of_constant(value: PyTree) -> str:
    return of_arrays([value[...] if isinstance(value, jax.Ref) else value])


def _of_parameters(equation: traces.Equation) -> str:
    if not traces.calls_host(equation):
        return _of_value(traces.parameters(equation))
    # Equinox's checks change no result, and hold the line from which they were traced.
    return "" if traces.is_check(equation) else portable_digest(traces.host_function(equation))


def _of_value(value: PyTree) -> str:
    if traces.is_jaxpr(value):
        return of_program(value)
    if traces.is_jaxpr(getattr(value, "jaxpr", None)):
        return of_program(value.jaxpr)
    if isinstance(value, np.ndarray | jax.Array):
        return of_arrays([value])
    if isinstance(value, Mapping):
        return repr(
            sorted((str(n), _of_value(x)) for n, x in value.items() if n not in _FOR_PEOPLE)
        )
    if isinstance(value, tuple | list):
        return repr([_of_value(item) for item in value])
    if isinstance(value, set | frozenset):
        return repr(sorted(map(_of_value, value)))
    # A rule for derivatives has been used by now if it matters.
    is_rule = (callable(value) and not isinstance(value, type)) or hasattr(value, "call_wrapped")
    return "" if is_rule else _ADDRESS.sub("", repr(value))
