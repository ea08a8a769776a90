"""Every public name of the installed jaxenkf, with its members and their signatures.

Run as a script against a released commit, it writes that release's file in `tests/data/interfaces`.
"""

import contextlib
import dataclasses
import inspect
import io
import json
import re
import sys
from pathlib import Path

import jaxenkf as jk
from jaxenkf.cli.main import main


def parameters(function):
    """Each parameter's name, whether it is keyword-only, and its default if that is plain."""

    def default(each):
        if each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
            return "optional"
        if each.default is inspect.Parameter.empty:
            return "required"
        return (
            repr(each.default) if isinstance(each.default, int | float | str | None) else "optional"
        )

    found = inspect.signature(function).parameters.values()
    return [[each.name, each.kind is each.KEYWORD_ONLY, default(each)] for each in found]


def members(kind):
    """Those with no leading underscore, but for what every tuple or exception has."""
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    inherited = {
        name for base in (tuple, Exception) if issubclass(kind, base) for name in dir(base)
    }
    names = {*dir(kind), *(field.name for field in fields)} - inherited
    return sorted(name for name in names if not name.startswith("_"))


def _described(name, value):
    is_error = inspect.isclass(value) and issubclass(value, Exception)
    yield name, parameters(value) if callable(value) and not is_error else None
    for member in members(value) if inspect.isclass(value) else ():
        found = getattr(value, member, None)
        yield f"{name}.{member}", parameters(found) if inspect.isroutine(found) else None


def public():
    """The values of `jaxenkf.__all__` and of `jaxenkf.systems`, by name."""
    found = {name: getattr(jk, name) for name in jk.__all__}
    for name, value in vars(jk.systems).items():
        if not name.startswith("_") and getattr(value, "__module__", "") == jk.systems.__name__:
            found[f"systems.{name}"] = value
    return found


def interface():
    """Each public name and member, with its parameters if it is called."""
    return dict(pair for name, value in public().items() for pair in _described(name, value))


def _help(*command):
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        main([*command, "--help"])
    return text.getvalue()


def flags():
    """Each command's flags."""
    commands = re.search(r"{([a-z,]+)}", _help()).group(1).split(",")
    return {c: sorted(set(re.findall(r"--[a-z][a-z0-9-]+[a-z0-9]\b", _help(c)))) for c in commands}


if __name__ == "__main__":
    found = interface() | {f"jaxenkf {command}": names for command, names in flags().items()}
    lines = [f"{json.dumps(name)}: {json.dumps(value)}" for name, value in found.items()]
    Path(sys.argv[1]).write_text("{\n" + ",\n".join(lines) + "\n}\n")
