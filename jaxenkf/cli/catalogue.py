"""The models and filters that the command line knows by name, and a user's own model file."""

import contextlib
import runpy
import sys
import traceback
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from ..base.types import PyTree, UserFunction
from ..filters.analyses.kinds import EAKF, ETKF
from ..filters.enkf import EnKF, classical, mixed, modified, unperturbed
from ..models import systems
from ..models.model import Model


class Entry(NamedTuple):
    """A model, and how many steps to a unit of time its coarsest stable filter takes."""

    build: Callable[[], Model]
    coarsest: int = 16


MODELS = {
    "bounded": Entry(systems.bounded),
    "linear_g": Entry(lambda: systems.bounded(systems.Identity())),
    "cubic_g": Entry(lambda: systems.bounded(systems.Cube())),
    "linear": Entry(systems.linear),
    "ornstein_uhlenbeck": Entry(systems.ornstein_uhlenbeck),
    "double_well": Entry(systems.double_well),
    "lorenz63": Entry(lambda: systems.lorenz63(cov=2.0, continuous=True), 128),
    "lorenz96": Entry(lambda: systems.lorenz96(8, cov=0.5, continuous=True), 128),
}

FILTERS: dict[str, Callable[[int], EnKF]] = {
    "classical": classical,
    "modified": modified,
    "mixed": mixed,
    "unperturbed": unperturbed,
    "etkf": lambda members: EnKF(members, ETKF()),
    "eakf": lambda members: EnKF(members, EAKF()),
}


def find_model(name: str) -> Entry:
    """By its name, or from `FILE.py:NAME`."""
    if entry := MODELS.get(name.lower().replace("-", "_")):
        return entry
    file, _, attribute = name.rpartition(":")
    if not (file and attribute):
        raise ValueError(
            f"`--model` is {name!r}, but must be FILE.py:NAME, where NAME is a Model in that file, "
            f"or one of {', '.join(MODELS)}."
        )
    return Entry(lambda: _load_model(Path(file), attribute))


@contextlib.contextmanager
def users_file(option: str, path: Path) -> Iterator[dict[str, PyTree]]:
    """The names that a Python file defines. An error in it, or in the block, is put in one line."""
    if not path.is_file():
        raise ValueError(f"`{option}` names the file {path}, which does not exist. Check the path.")
    sys.path.insert(0, str(path.resolve().parent))  # so that it can import its neighbours
    try:
        with contextlib.redirect_stdout(sys.stderr):  # standard output may be JSON
            yield runpy.run_path(str(path), run_name=path.stem)
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [f" at line {frame.lineno}" for frame in frames if frame.filename == str(path)]
        raise ValueError(
            f"The `{option}` file {path} failed to load{''.join(lines[-1:])}: "
            f"{type(error).__name__}: {str(error).rstrip('.')}. Run it with Python to see more."
        ) from error


def find_function(option: str, name: str) -> UserFunction:
    """From `FILE.py:NAME`."""
    file, _, attribute = name.rpartition(":")
    if not (file and attribute):
        raise ValueError(f"`{option}` is {name!r}, but must be FILE.py:NAME, a function there.")
    with users_file(option, Path(file)) as found:
        function = found.get(attribute)
    if not callable(function):
        raise ValueError(f"The `{option}` file {file} has no function {attribute}. Name one.")
    return function


def _load_model(path: Path, name: str) -> Model:
    with users_file("--model", path) as found:
        model = found[name]() if callable(found.get(name)) else found.get(name)
    if not isinstance(model, Model):
        models = [key for key, value in found.items() if isinstance(value, Model)]
        problem = f"has no {name}" if name not in found else f"has a {name} that is no Model"
        raise ValueError(
            f"The `--model` file {path} {problem}. Name a Model, or a function without arguments "
            "that returns one" + (f", such as {models[0]}." if models else ".")
        )
    return model
