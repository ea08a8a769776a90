"""What a Python function names, read from its code without running it."""

import dis
import functools
import sys
import sysconfig
from collections.abc import Iterator
from enum import Enum
from types import CodeType
from typing import NamedTuple

_SETTLED = {"beartype", "equinox", "jax", "jaxenkf", "jaxlib", "jaxtyping", "ml_dtypes", "numpy"}
_INSTALLED = tuple({sysconfig.get_path("purelib"), sysconfig.get_path("platlib")})
_GLOBALS = ("LOAD_GLOBAL", "LOAD_NAME")
_ATTRIBUTES = ("LOAD_ATTR", "LOAD_METHOD", "LOAD_SUPER_ATTR", "IMPORT_FROM")
_CONSTANTS = ("LOAD_CONST", "LOAD_SMALL_INT")
_GROWING = ("append", "add", "extend")


class Origin(Enum):
    """Whose code it is: Python's, JAX's or ours; another package's; or the user's own."""

    SETTLED = 0
    INSTALLED = 1
    OWN = 2


@functools.cache
def origin(module: str, file: str | None) -> Origin:
    package = module.partition(".")[0]
    if package in _SETTLED:
        return Origin.SETTLED
    if file and (file.startswith(_INSTALLED) or "site-packages" in file):
        return Origin.INSTALLED
    is_shadowed = file and not file.startswith((sys.base_prefix, sys.base_exec_prefix))
    return Origin.SETTLED if package in sys.stdlib_module_names and not is_shadowed else Origin.OWN


class Names(NamedTuple):
    """What some code reads, nested functions included.

    A tally is a name that it only counts in or appends to, with the key under which it counts.
    """

    globals: tuple[str, ...]
    attributes: frozenset[str]
    imports: tuple[str, ...]
    tallies: dict[str, object]


@functools.lru_cache(4096)
def names_in(code: CodeType) -> Names:
    steps = [step for inner in nested(code) for step in dis.get_instructions(inner)]

    def named(*operations: str) -> tuple[str, ...]:
        return tuple(dict.fromkeys(step.argval for step in steps if step.opname in operations))

    attributes = frozenset(named(*_ATTRIBUTES))
    return Names(named(*_GLOBALS), attributes, named("IMPORT_NAME"), dict(_tallies(steps)))


def nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from nested(constant)


def _tallies(steps: list[dis.Instruction]) -> Iterator[tuple[str, object]]:
    """`calls.append(...)`, `calls += 1` and `calls[key] += 1`, unless `calls` is local."""

    def adds_one(place: int) -> bool:
        one, add, store = steps[place : place + 3]
        is_kept = not store.opname.startswith("STORE_FAST")
        return one.opname in _CONSTANTS and one.argval == 1 and add.argrepr == "+=" and is_kept

    steps = [*steps, *steps[-1:] * 8]
    for place, step in enumerate(steps[:-8]):
        if step.opname not in (*_GLOBALS, "LOAD_DEREF", "LOAD_ATTR"):
            continue
        after = steps[place + 1]
        if (after.opname in _ATTRIBUTES and after.argval in _GROWING) or adds_one(place + 1):
            yield step.argval, None
        elif after.opname in _CONSTANTS and steps[place + 2].opname == "COPY":
            yield from [(step.argval, after.argval)] * adds_one(place + 5)
