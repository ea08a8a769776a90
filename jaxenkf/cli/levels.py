"""Measure weak and strong rates from each step against its double, with no reference."""

import argparse
import dataclasses
import math
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from ..base.checks import check_count, check_scalar
from ..base.storage import Header, write_atomically
from ..base.types import PyTree, Scalar, State, UserFunction
from ..models.model import Model
from ..models.sde import SDE
from ..runs.simulate import simulate
from ..studies.levels.problem import read_coupled
from ..studies.levels.study import Design, read_sizes
from ..studies.levels.study_result import MEASURES, Along, LevelStudy
from ..studies.rates.coupling import MOST_STEPS
from .options import (
    add_problem,
    add_sampling,
    announce,
    chosen_filters,
    chosen_sampling,
    find_function,
    find_model,
    number,
    number_list,
    output_folder,
    speaks,
)
from .output import json_numbers, json_report, panels, write_figure

_LEVELS, _REPLICATES, _SAMPLED_ROWS = 3, 16384, 4
_MOST_ROWS = 2**24


def _cosines(t: Scalar, x: State) -> PyTree:
    return jax.tree.map(jnp.cos, x)


def _squares(t: Scalar, x: State) -> PyTree:
    return jax.tree.map(jnp.square, x)


QUANTITIES: dict[str, UserFunction | None] = {"cosine": _cosines, "square": _squares, "state": None}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_problem(parser)
    add = parser.add_argument
    add(
        "--steps",
        type=number_list,
        nargs="+",
        metavar="H",
        help="steps, each half the last, like 1/16 1/32 2^-6; or only the coarsest, with --levels "
        "(default: one that suits the model, or its own substeps)",
    )
    add("--levels", type=int, help=f"how often the coarsest step is halved (default: {_LEVELS})")
    add(
        "--gap",
        type=number,
        help=f"for Samples, the time between two rows (default: the horizon / {_SAMPLED_ROWS})",
    )
    add("--sizes", type=int, nargs="+", metavar="M", help="ensemble sizes to set against halves")
    add(
        "--quantity",
        default="cosine",
        metavar="NAME",
        help=f"what is averaged: {', '.join(QUANTITIES)}, or FILE.py:NAME for a function of (t, x) "
        "(default: cosine, since the state's own bias is often zero by symmetry)",
    )
    add("--one-record", action="store_true", help="simulate one record for all replicates")
    add_sampling(parser, Path("jaxenkf-levels"), _REPLICATES)


def _count(name: str, step: float, what: str, length: float) -> int:
    """How many steps make up a length."""
    check_scalar(name, step, length / MOST_STEPS)
    if (count := round(length / step)) < 1 or not math.isclose(count * step, length, rel_tol=1e-6):
        raise ValueError(
            f"`{name}` has {step:g}, which does not divide the {what} {length:g}. One that fits "
            f"is {length:g}/{max(count, 1)}."
        )
    return count


def _ladder(options: argparse.Namespace) -> tuple[float | None, int]:
    """The coarsest step, if one is given, and how often it is halved."""
    steps = sorted(np.concatenate(options.steps or [[]]).tolist(), reverse=True)
    levels = len(steps) - 1 if len(steps) > 1 else _LEVELS
    if len(steps) > 1 and options.levels not in (None, levels):
        raise ValueError(
            f"`--levels` is {options.levels}, but `--steps` makes {levels}. Leave one of them out."
        )
    levels = levels if options.levels is None else options.levels
    check_count("--levels", levels, int(not options.sizes))
    check_scalar("--levels", min(levels, 2**62), 0, math.log2(_MOST_ROWS), closed=True)
    if not np.allclose(steps[:-1], 2 * np.array(steps[1:]), rtol=1e-6, atol=0):
        raise ValueError(
            f"`--steps` must each be half the one before, like 1/16 1/32 1/64, not {steps}."
        )
    return steps[0] if steps else None, levels


def _grid(
    options: argparse.Namespace, model: Model, coarsest: int
) -> tuple[Model, np.ndarray, int]:
    """The model on level 0, the record's times, and the number of levels."""
    horizon, (step, levels) = options.horizon, _ladder(options)
    check_scalar("--horizon", horizon, 0, MOST_STEPS / coarsest)
    if model.is_continuous:
        if options.gap is not None:
            raise ValueError("`--gap` is for a model with `Samples`. Give `--steps` in its place.")
        step = horizon / math.ceil(coarsest * horizon) if step is None else step
        rows = _count("--steps", step, "horizon", horizon) * 2**levels
    else:
        gap = horizon / _SAMPLED_ROWS if options.gap is None else options.gap
        rows = _count("--gap", gap, "horizon", horizon)
        if step is not None and isinstance(sde := model.dynamics, SDE):
            sde = dataclasses.replace(
                sde, substeps=_count("--steps", step, "gap", gap), max_step=None
            )
            model = dataclasses.replace(model, dynamics=sde)
    if rows > _MOST_ROWS:
        raise ValueError(
            f"The record would have {rows:,} rows. Shorten `--horizon`, or take longer steps."
        )
    return model, np.linspace(0, horizon, rows + 1), levels


def _one_record(model: Model, times: np.ndarray, levels: int, seed: int) -> PyTree:
    if not model.is_continuous and isinstance(sde := model.dynamics, SDE):
        longest = sde.max_step and sde.max_step / 2**levels
        finest = dataclasses.replace(sde, substeps=sde.substeps * 2**levels, max_step=longest)
        model = dataclasses.replace(model, dynamics=finest)
    return simulate(model, times, key=jax.random.key(seed)).observations


def _differences(study: LevelStudy, along: Along) -> Header:
    found: Header = {}
    for of, rate in study.rates(along).items():
        error, names = study.difference(of, along), ("slope", "low", "high", "local_slopes")
        found |= {"at": json_numbers(error.at), "diverged": error.diverged.tolist()}
        found[of] = {
            "mean": json_numbers(error.mean),
            "stderr": json_numbers(error.stderr),
            **{name: rate and json_numbers(getattr(rate, name)) for name in names},
        }
    return found


def _summary(study: LevelStudy) -> Header:
    return {
        "filter": study.filter_name,
        "members": study.members,
        "replicates": study.replicates,
        "differences": {along: _differences(study, along) for along in study.directions},
        "warnings": list(study.warnings),
    }


def _write(folder: Path, studies: dict[str, LevelStudy], numbers: str) -> None:
    for name, study in studies.items():
        study.save(folder / f"{name}.npz")
    write_atomically(folder / "levels.json", numbers.encode())
    for place, along in enumerate(next(iter(studies.values())).directions):
        axes = panels(len(MEASURES))
        for study in studies.values():
            for ax, of in zip(axes, MEASURES, strict=True):
                study.plot(ax, of=of, along=along)
        write_figure(folder / ("sizes.png" if place else "levels.png"), axes[0].figure)
    print(f"The figure and the numbers are in {folder}.", file=sys.stderr)


def _designs(options: argparse.Namespace) -> dict[str, Design]:
    entry, named = find_model(options.model), options.quantity
    model, times, levels = _grid(options, entry.build(), entry.coarsest)
    quantity = QUANTITIES[named] if named in QUANTITIES else find_function("--quantity", named)
    filters, sizes = chosen_filters(options, model), read_sizes(model, options.sizes)
    record = _one_record(model, times, levels, options.seed) if options.one_record else None
    return {
        name: Design(
            read_coupled(model, filter, times, record, quantity, levels=levels),
            levels,
            sizes,
            chosen_sampling(options, name),
        )
        for name, filter in filters.items()
    }


def run(options: argparse.Namespace) -> None:
    designs = _designs(options)
    # All are traced first, so that the last one's mistake does not come after a wait.
    seconds = sum(design.seconds() for design in designs.values())
    folder, studies = output_folder(options), {}
    announce(seconds)
    for name, design in designs.items():
        studies[name] = design.run()
        if speaks() and not options.json:
            print(studies[name], end="\n\n\n", flush=True)
    names = ("model", "seed", "horizon", "quantity", "one_record")
    settings = {name: getattr(options, name) for name in names}
    numbers = json_report([_summary(study) for study in studies.values()], **settings)
    if speaks() and options.json:
        print(numbers)
    if folder:
        _write(folder, studies, numbers)
