"""The identity of a computation: its whole traced program, and all the numbers that it is given."""

import platform
from collections.abc import Callable
from typing import TypedDict

import jax

from ...base.storage import PathLike
from ...base.types import AnyArray, PyTree
from ...base.version import __version__
from ..calls import Call, default_device
from ..compilation import Traced, remembered, trace
from . import digests
from .settings import Described, describe, describe_code, differences


class Identity(TypedDict):
    """`program` and `numbers` decide, among those `made_by` the same software.

    `settings` and `functions` put a name to a difference.
    """

    program: str
    numbers: str
    made_by: str
    settings: Described
    functions: Described


def identify(function: Callable[..., PyTree], arguments: tuple, **settings: PyTree) -> Identity:
    """That of `function(*arguments)`, which is traced and not run."""
    call = Call(function, arguments)
    traced = remembered(("identity", call.signature()), lambda: trace(call.recipe, call.arrays))
    return identity_of(traced, call.arrays, settings)


def identity_of(traced: Traced, arrays: list[AnyArray], settings: dict[str, PyTree]) -> Identity:
    python = ".".join(platform.python_version_tuple()[:2])
    given = [(name, value) for name, value in settings.items() if value is not None]
    return Identity(
        program=digests.of_program(traced.jaxpr),
        numbers=digests.of_arrays(arrays),
        made_by=f"jaxenkf {__version__}, JAX {jax.__version__}, Python {python}, "
        + default_device().platform,
        settings={"precision": str(jax.dtypes.canonicalize_dtype(float))} | all_described(settings),
        functions={name: text for item in given for name, text in describe_code(*item).items()},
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
    found, theirs = differences(saved["settings"], current["settings"]), saved["functions"]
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


def require_same(saved: Identity, current: Identity, folder: PathLike) -> None:
    if found := what_differs(saved, current):
        raise refusal(folder, found)
