"""How the first release told functions apart: by their values at a few states.

Only its checkpoints are checked in this way. Their functions have been called there before.
"""

import re
from typing import TypedDict

import jax
import numpy as np

from ...base import traces
from ...base.types import PyTree, UserFunction
from .settings import FUNCTION, Described, differences, short_digest, widened

Probes = list[tuple[PyTree, ...]]
Probed = dict[str, tuple[UserFunction, Probes]]
"""Each function by its dotted name, with the arguments at which it was called."""


class Sample(TypedDict):
    values: list[list[float]]
    code: str
    jax: str


def released_differences(
    saved: dict[str, str | Sample], settings: Described, functions: Probed
) -> list[str]:
    plain = {name: x if isinstance(x, str) else FUNCTION for name, x in saved.items()}
    return differences(plain, settings) or [
        f"`{name}` is another function"
        for name, sample in saved.items()
        if not isinstance(sample, str) and not _is_same(sample, *functions[name])
    ]


def _is_same(saved: Sample, function: UserFunction, probes: Probes) -> bool:
    try:
        if saved["jax"] == jax.__version__ and saved["code"] != _code(function, probes[0]):
            return False
        new = np.array([widened(function(*probe)).ravel()[:64] for probe in probes])
    except Exception:  # the function of the checkpoint took these arguments
        return False
    old = np.array(saved["values"])
    scale = np.abs(old[np.isfinite(old)]).max(initial=0)
    tolerance = 1000 * np.finfo(jax.dtypes.canonicalize_dtype(float)).eps * scale
    return old.shape == new.shape and np.allclose(old, new, 0, tolerance, equal_nan=True)


def _code(function: UserFunction, probe: tuple[PyTree, ...]) -> str:
    jaxpr = jax.make_jaxpr(lambda *arguments: function(*arguments))(*probe)
    nested = [p for equation, _ in traces.equations(jaxpr) for p in equation.params.values()]
    consts = [const for item in (jaxpr, *nested) for const in getattr(item, "consts", ())]
    text = re.sub(r"0x[0-9a-f]+", "", str(jaxpr)).encode()
    return short_digest(text, *(widened(const).tobytes() for const in consts))
