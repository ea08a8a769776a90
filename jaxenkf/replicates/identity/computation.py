"""The identity of a computation: its whole traced program, and all the numbers that it is given."""

import functools
import platform
from collections.abc import Callable
from pathlib import Path
from typing import TypedDict

import jax

from ...base.storage import PathLike
from ...base.types import AnyArray, PyTree
from ...base.version import __version__
from ..calls import Call, default_device
from ..compilation import Traced, remembered, trace
from . import digests
from .settings import Described, describe, describe_code, differences, short_digest


class Identity(TypedDict):
    """`program` and `numbers` decide, among those `made_by` the same software.

    `settings` and `functions` put a name to a difference. `call` holds more settings, which the
    checkpoints of version 0.2 lack.
    """

    program: str
    numbers: str
    made_by: str
    settings: Described
    functions: Described
    call: Described


def identify(
    function: Callable[..., PyTree], arguments: tuple, settings: dict[str, PyTree], **more: PyTree
) -> tuple[Identity, Traced]:
    """That of `function(*arguments)`, which is traced and not run. `more` go into its `call`."""
    call = Call(function, arguments)
    traced = remembered(("identity", call.signature()), lambda: trace(call.recipe, call.arrays))
    identity = identity_of(traced, call.arrays, settings)
    identity["call"] = all_described(more)
    return identity, traced


@functools.cache
def _source() -> str:
    """A digest of the package's files, since its traces change more often than its version."""
    paths = sorted(Path(__file__).parents[__name__.count(".") - 1].rglob("*.py"))
    return short_digest(*(path.read_bytes() for path in paths))[:8]


def identity_of(traced: Traced, arrays: list[AnyArray], settings: dict[str, PyTree]) -> Identity:
    python = ".".join(platform.python_version_tuple()[:2])
    given = [(name, value) for name, value in settings.items() if value is not None]
    return Identity(
        program=digests.of_program(traced.jaxpr),
        numbers=digests.of_arrays(arrays),
        made_by=f"jaxenkf {__version__} ({_source()}), JAX {jax.__version__}, Python {python}, "
        + default_device().platform,
        settings={"precision": str(jax.dtypes.canonicalize_dtype(float))} | all_described(settings),
        functions={name: text for item in given for name, text in describe_code(*item).items()},
        call={},
    )


def all_described(settings: dict[str, PyTree]) -> Described:
    described: Described = {}
    for name, value in settings.items():
        if isinstance(value, Verbatim):
            described[name] = str(value)
        elif value is not None:
            described |= describe(name, value)
    return described


class Verbatim(str):
    """A setting that has been put into words already."""


def what_differs(saved: Identity, current: Identity) -> list[str]:
    """Nothing if the computation is the same, and else each difference that has a name."""
    if all(saved[part] == current[part] for part in ("program", "numbers")):
        return []
    found = differences(saved["settings"] | saved["call"], current["settings"] | current["call"])
    theirs = saved["functions"]
    if saved["made_by"] != current["made_by"]:
        return [*found, f"it was made by {saved['made_by']}, and this is {current['made_by']}"]
    edited = [name for name, code in current["functions"].items() if theirs.get(name, code) != code]
    found += [f"`{name}` is another function, or reads other numbers" for name in edited]
    if found:
        return found
    if saved["program"] != current["program"]:
        return ["its code, or a number that the code reads, was another"]
    return ["its key, its data or its inputs were others"]


def refusal(folder: PathLike, found: list[str]) -> ValueError:
    return ValueError(
        f"The `checkpoint` folder {folder} belongs to another computation: {'; '.join(found)}. "
        "Restore those settings, or choose another folder."
    )
