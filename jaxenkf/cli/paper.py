"""Set each claim of Lange and Stannat's paper beside a measurement, and write the figures."""

import argparse
import sys
from pathlib import Path

import jax

from ..base.checks import check_count
from ..base.results import as_text
from ..base.storage import write_atomically
from .double_well import double_well
from .experiments import (
    Bench,
    chaos,
    ensemble_size,
    fractional,
    initial_gap,
    lemmas,
    pitfalls,
    rates,
    square_roots,
    unbounded,
    weak_rates,
    weighted,
    without_perturbations,
)
from .output import writable_folder, write_figure
from .questions import correlated, long_times, observation_noise, step_and_size

EXPERIMENTS = {
    "rates": rates,
    "weighted": weighted,
    "fractional": fractional,
    "unperturbed": without_perturbations,
    "initial_gap": initial_gap,
    "lemmas": lemmas,
    "pitfalls": pitfalls,
    "unbounded": unbounded,
    "square_roots": square_roots,
    "chaos": chaos,
    "ensemble_size": ensemble_size,
    "weak": weak_rates,
    "correlated": correlated,
    "long_times": long_times,
    "observation_noise": observation_noise,
    "step_and_size": step_and_size,
    "double_well": double_well,
}
_REPLICATES = {"quick": 256, "full": 4096}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--size", choices=_REPLICATES, default="quick", help="256 or 4096 replicates")
    add("--replicates", type=int, help="another number of replicates, at least 32")
    add(
        "--only",
        nargs="+",
        choices=EXPERIMENTS,
        default=list(EXPERIMENTS),
        metavar="NAME",
        help=f"some of {', '.join(EXPERIMENTS)}",
    )
    add("--seed", type=int, default=0, help="the random seed (default: 0)")
    add(
        "--out",
        type=Path,
        default=Path("jaxenkf-paper"),
        metavar="DIR",
        help="where the tables, figures and studies go (default: jaxenkf-paper)",
    )
    add("--checkpoint", type=Path, metavar="DIR", help="save finished chunks, and resume from them")


def run(options: argparse.Namespace) -> None:
    replicates = _REPLICATES[options.size] if options.replicates is None else options.replicates
    check_count("replicates", replicates, 32)
    folder = writable_folder(options.out)
    studies = writable_folder(folder / "studies")
    bench = Bench(replicates, jax.random.key(options.seed), studies, options.checkpoint)
    for name in dict.fromkeys(options.only):
        bench.warnings.clear()
        report, figure = EXPERIMENTS[name](bench)
        text = as_text([f"{name}. {EXPERIMENTS[name].__doc__}", *report, *bench.warnings])
        print(text, end="\n\n\n", flush=True)
        write_atomically(folder / f"{name}.txt", f"{text}\n".encode())
        write_figure(folder / f"{name}.png", figure)
    print(f"The tables, figures and studies are in {folder}.", file=sys.stderr)
