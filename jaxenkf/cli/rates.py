"""Measure how fast filters approach their continuous-time limits."""

import argparse
import math
import re
import sys
from pathlib import Path

import jax
import numpy as np

from ..base.checks import check_count, check_scalar
from ..base.storage import write_atomically
from ..filters.enkf import EnKF
from ..models.model import Model
from ..models.priors import Ensemble
from ..studies.rates.convergence import convergence_study
from ..studies.rates.convergence_result import ConvergenceStudy
from ..studies.rates.coupling import check_traces, couple
from ..studies.rates.grid import fitting_reference, read_grid
from .catalogue import FILTERS, MODELS, find_model
from .output import as_json, panels, writable_folder, write_figure

_LEVELS, _FINEST = 6, 2048
_DEFAULT_FOLDER = Path("jaxenkf-rates")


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


def _numbers(text: str) -> list[float]:
    return [number(item) for item in text.replace(",", " ").split()]


def _filters(text: str) -> list[str]:
    names = text.lower().split(",")
    if unknown := [name for name in names if name not in FILTERS]:
        raise argparse.ArgumentTypeError(f"{unknown[0]!r} is not one of {', '.join(FILTERS)}.")
    return names


def add_arguments(parser: argparse.ArgumentParser) -> None:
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
    add(
        "--steps",
        type=_numbers,
        nargs="+",
        metavar="H",
        help="step sizes, like 0.0625, 1/16 or 2^-4 (default: halvings that suit the model)",
    )
    add("--horizon", type=number, default=1.0, help="the last time (default: 1)")
    add("--reference-step", type=number, help="the limit's step (default: the finest / 16)")
    add("--replicates", type=int, default=1024, help="independent signals (default: 1024)")
    add("--seed", type=int, default=0, help="the random seed (default: 0)")
    add("--json", action="store_true", help="print the numbers as JSON, in place of tables")
    add(
        "--out",
        type=Path,
        metavar="DIR",
        help=f"where the figure and the numbers go (default: {_DEFAULT_FOLDER}; none with --json)",
    )
    add("--checkpoint", type=Path, metavar="DIR", help="save finished chunks, and resume from them")
    add("--chunk-size", type=int, help="replicates to a chunk; it changes no result")
    add("--distributed", action="store_true", help="share the work through jax.distributed")


def _default_members(model: Model) -> int:
    if isinstance(model.prior, Ensemble):
        return len(model.prior.array)
    return max(8, model.dimension + 6)


def _default_steps(horizon: float, coarsest: int) -> list[float]:
    check_scalar("horizon", horizon)
    count = math.ceil(coarsest * horizon)
    return [horizon / (count * 2**n) for n in range(_LEVELS) if coarsest * 2**n <= _FINEST]


def _chosen_filters(options: argparse.Namespace, model: Model) -> dict[str, EnKF]:
    names = np.concatenate(options.filter).tolist() if options.filter else list(FILTERS)[:3]
    members = _default_members(model) if options.members is None else options.members
    return {name: FILTERS[name](members) for name in names}


def _write(folder: Path, studies: dict[str, ConvergenceStudy], numbers: str) -> None:
    left, right = panels(2)
    for name, study in studies.items():
        study.save(folder / f"{name}.npz")
        study.plot(left, kind="sup_of_mean")
        study.plot(right, kind="mean_of_sup")
    write_atomically(folder / "rates.json", numbers.encode())
    write_figure(folder / "rates.png", left.figure)
    print(f"The figure and the numbers are in {folder}.", file=sys.stderr)


def run(options: argparse.Namespace) -> None:
    if options.distributed:
        jax.distributed.initialize()
    entry = find_model(options.model)
    model, horizon, reference = entry.build(), options.horizon, options.reference_step
    filters = _chosen_filters(options, model)
    steps = (
        np.concatenate(options.steps) if options.steps else _default_steps(horizon, entry.coarsest)
    )
    reference = fitting_reference(horizon, steps) if reference is None else reference
    check_count("replicates", options.replicates, 2)
    check_scalar("seed", options.seed, -(2**62), 2**62)
    for filter in filters.values():  # so that the last one's mistake does not come after a wait
        check_traces(couple(model, filter, read_grid(horizon, steps, reference)))
    speaks = jax.process_index() == 0
    folder = options.out or (None if options.json else _DEFAULT_FOLDER)
    folder = writable_folder(folder) if folder and speaks else None
    studies = {}
    for name, filter in filters.items():
        studies[name] = convergence_study(
            model,
            filter,
            horizon=horizon,
            steps=list(steps),
            reference_step=reference,
            replicates=options.replicates,
            key=jax.random.key(options.seed),
            chunk_size=options.chunk_size,
            checkpoint=options.checkpoint and options.checkpoint / name,
        )
        if speaks and not options.json:
            print(studies[name], end="\n\n\n", flush=True)
    numbers = as_json(list(studies.values()), model=options.model, seed=options.seed)
    if speaks and options.json:
        print(numbers)
    if folder:
        _write(folder, studies, numbers)
