"""Measure how fast filters approach their continuous-time limits."""

import argparse
import math
import sys
from pathlib import Path

import numpy as np

from ..base.checks import check_scalar
from ..base.storage import write_atomically
from ..execution.replicates import expected_seconds
from ..studies.rates.convergence import experiment_of, run_study
from ..studies.rates.convergence_result import ConvergenceStudy
from ..studies.rates.coupling import MOST_STEPS, Grid, couple, fitting_reference, read_grid
from .options import (
    add_problem,
    add_sampling,
    announce,
    chosen_filters,
    chosen_sampling,
    find_model,
    number,
    number_list,
    output_folder,
    speaks,
)
from .output import as_json, panels, write_figure

_LEVELS, _FINEST = 6, 2048


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_problem(parser)
    parser.add_argument(
        "--steps",
        type=number_list,
        nargs="+",
        metavar="H",
        help="step sizes, like 0.0625, 1/16 or 2^-4 (default: halvings that suit the model)",
    )
    parser.add_argument(
        "--reference-step", type=number, help="the limit's step (default: the finest / 16)"
    )
    add_sampling(parser, Path("jaxenkf-rates"))


def _default_steps(horizon: float, coarsest: int) -> list[float]:
    check_scalar("horizon", horizon, 0, MOST_STEPS / coarsest)
    count = math.ceil(coarsest * horizon)
    return [horizon / (count * 2**n) for n in range(_LEVELS) if coarsest * 2**n <= _FINEST]


def _grid(options: argparse.Namespace, coarsest: int) -> Grid:
    horizon, reference = options.horizon, options.reference_step
    steps = np.concatenate(options.steps) if options.steps else _default_steps(horizon, coarsest)
    reference = fitting_reference(horizon, steps) if reference is None else reference
    return read_grid(horizon, steps, reference)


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
    entry = find_model(options.model)
    model, grid = entry.build(), _grid(options, entry.coarsest)
    planned = {
        name: (experiment_of(couple(model, filter, grid)), chosen_sampling(options, name))
        for name, filter in chosen_filters(options, model).items()
    }
    # All are traced first, so that the last one's mistake does not come after a wait.
    seconds = sum(expected_seconds(*plan) for plan in planned.values())
    folder, studies = output_folder(options), {}
    announce(seconds)
    for name, plan in planned.items():
        studies[name] = run_study(*plan)
        if speaks() and not options.json:
            print(studies[name], end="\n\n\n", flush=True)
    numbers = as_json(list(studies.values()), model=options.model, seed=options.seed)
    if speaks() and options.json:
        print(numbers)
    if folder:
        _write(folder, studies, numbers)
