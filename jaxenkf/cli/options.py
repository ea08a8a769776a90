"""The options that the commands share, and how they are read."""

import argparse
import math
import re
import sys
from pathlib import Path

import jax
import numpy as np

from ..filters.enkf import EnKF
from ..models.model import Model
from ..models.priors import Ensemble
from ..studies.sampling import Sampling
from .catalogue import FILTERS, MODELS
from .output import writable_folder

_WORTH_A_WORD = 60  # seconds
_UNITS = (("years", 365 * 86400), ("days", 86400), ("hours", 3600), ("minutes", 60))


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


def chosen_sampling(options: argparse.Namespace, name: str) -> Sampling:
    """For the study of this name, which has its own folder under `--checkpoint`."""
    checkpoint = options.checkpoint and options.checkpoint / name
    key = jax.random.key(options.seed)
    return Sampling(options.replicates, key, options.chunk_size, None, checkpoint)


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
