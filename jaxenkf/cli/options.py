"""The options that the commands share, and the models and filters that they know by name."""

import argparse
import contextlib
import math
import re
import runpy
import sys
import traceback
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from ..base.types import PyTree, UserFunction
from ..execution.options import RunOptions
from ..filters.analyses.eakf import EAKF
from ..filters.analyses.etkf import ETKF
from ..filters.enkf import EnKF, classical, mixed, modified, unperturbed
from ..models import systems
from ..models.model import Model
from ..models.priors import Ensemble
from .output import writable_folder

_WORTH_A_WORD = 60  # seconds
_UNITS = (("years", 365 * 86400), ("days", 86400), ("hours", 3600), ("minutes", 60))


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


def number(text: str) -> float:
    """`0.0625`, `1/16` or `2^-4`."""
    try:
        if power := re.fullmatch(r"(.+?)(?:\^|\*\*)(.+)", text):
            return math.pow(float(power[1]), float(power[2]))
        top, _, bottom = text.partition("/")
        return float(top) / float(bottom or 1)
    except (ValueError, ArithmeticError):
        raise argparse.ArgumentTypeError(
            f"{text!r} is no number. Write it like 0.0625, 1/16 or 2^-4."
        ) from None


def number_list(text: str) -> list[float]:
    return [number(item) for item in text.replace(",", " ").split()]


def _filters(text: str) -> list[str]:
    names = text.lower().split(",")
    if unknown := [name for name in names if name not in FILTERS]:
        raise argparse.ArgumentTypeError(f"{unknown[0]!r} is not one of {', '.join(FILTERS)}.")
    return names


def add_problem(parser: argparse.ArgumentParser) -> None:
    """`--model`, `--filter`, `--members` and `--horizon`."""
    add = parser.add_argument
    add(
        "--model",
        default="bounded",
        metavar="NAME",
        help=f"{', '.join(MODELS)}, or FILE.py:NAME for a Model of your own (default: bounded)",
    )
    add(
        "--filter",
        type=_filters,
        nargs="+",
        action="extend",
        metavar="NAME",
        help=f"one or more of {', '.join(FILTERS)} (default: the first three)",
    )
    add("--members", type=int, help="the ensemble size (default: the state's size plus 6, or 8)")
    add("--horizon", type=number, default=1.0, help="the last time (default: 1)")


def add_sampling(parser: argparse.ArgumentParser, folder: Path, replicates: int = 1024) -> None:
    """How many replicates are run, how, and where the results go: by default, to `folder`."""
    add = parser.add_argument
    add(
        "--replicates",
        type=int,
        default=replicates,
        help=f"independent signals (default: {replicates})",
    )
    add("--seed", type=int, default=0, help="the random seed (default: 0)")
    add("--json", action="store_true", help="print the numbers as JSON, in place of tables")
    add(
        "--out",
        type=Path,
        metavar="DIR",
        help=f"where the figure and the numbers go (default: {folder}; none with --json)",
    )
    add("--checkpoint", type=Path, metavar="DIR", help="save finished chunks, and resume from them")
    add("--chunk-size", type=int, help="replicates to a chunk; it changes no result")
    add("--distributed", action="store_true", help="share the work through jax.distributed")
    parser.set_defaults(default_folder=folder)


def check_limits(options: argparse.Namespace) -> None:
    """Whole numbers that no array could hold."""
    for name, most in (("seed", 2**62), ("members", 2**31), ("replicates", 2**31)):
        value = getattr(options, name, None)
        if isinstance(value, int) and abs(value) >= most:
            raise ValueError(
                f"`--{name}` is {value:,}, which is too large. Keep it below {most:,}."
            )


def chosen_filters(options: argparse.Namespace, model: Model) -> dict[str, EnKF]:
    names = np.concatenate(options.filter).tolist() if options.filter else list(FILTERS)[:3]
    members = _default_members(model) if options.members is None else options.members
    return {name: FILTERS[name](members) for name in names}


def _default_members(model: Model) -> int:
    if isinstance(model.prior, Ensemble):
        return len(jax.tree.leaves(model.prior)[0])
    return max(8, model.dimension + 6)


def chosen_sampling(options: argparse.Namespace, name: str) -> RunOptions:
    """For the study of this name, which has its own folder under `--checkpoint`."""
    key, folder = jax.random.key(options.seed), options.checkpoint and options.checkpoint / name
    return RunOptions(key, options.replicates, options.chunk_size, None, folder, fewest=2)


def speaks() -> bool:
    """Whether this is the process that prints and writes."""
    return jax.process_index() == 0


def output_folder(options: argparse.Namespace) -> Path | None:
    folder = options.out or (None if options.json else options.default_folder)
    return writable_folder(folder) if folder and speaks() else None


def announce(seconds: float) -> None:
    """Say how long the work will take, if that is long."""
    if seconds >= _WORTH_A_WORD and speaks():
        unit, length = next((each for each in _UNITS if seconds >= 2 * each[1]), _UNITS[-1])
        print(
            f"jaxenkf: this will take roughly {math.ceil(seconds / length):,} {unit}. With "
            "--checkpoint it can be stopped and resumed.",
            file=sys.stderr,
            flush=True,
        )
