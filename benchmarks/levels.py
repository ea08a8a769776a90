"""Levels beside a fine reference for a rate, and beside a plain filter for the mean field."""

import functools
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import jaxenkf as jk
from jaxenkf.base.results import Report, Table
from jaxenkf.plot.style import GREY, colour, finish

from .measuring import clocked, timed

KEY = jax.random.key(0)
STEPS, REPLICATES = 2.0 ** -np.arange(4, 10), 1024
TIMES, WANTED = np.arange(11.0), (1e-2, 3e-3, 1e-3, 3e-4)
PLAIN_MEMBERS = 8192  # of each run in an average, whose bias is then negligible

RECORDS = {
    "linear": (-0.31, 0.52, 0.74, 0.08, -0.66, -0.21, 0.35, -0.47, -0.93, 0.12),
    "two wells": (0.41, 0.95, 0.62, 1.18, 0.27, -0.35, -0.88, -0.52, -1.07, -0.19),
}
WEIGHTS = {"linear": (0.0, 1.0), "two wells": (1.0, 0.5)}
STEP_BIAS = {"linear": 0.079, "two wells": 0.026}  # times the steps to a unit of time


def _drift(weights: jax.Array, t: jax.Array, x: jax.Array) -> jax.Array:
    return weights[0] * 2 * x / (1 + 2 * x**2) ** 2 - weights[1] * x


def _problem(name: str, max_step: float | None = None) -> tuple[jk.Model, np.ndarray]:
    weights, observed = WEIGHTS[name], RECORDS[name]
    dynamics = jk.SDE(jax.tree_util.Partial(_drift, jnp.array(weights)), 0.25, max_step=max_step)
    model = jk.Model(dynamics, jk.Samples(jk.systems.Identity(), 0.1), jk.Gaussian(0.0, 0.1))
    return model, np.array([np.nan, *observed])


def _width(rate: jk.Rate) -> float:
    return rate.high - rate.low


def _rates() -> Table:
    """Levels get the fewest replicates, in 128s, whose interval is as narrow as the reference's."""
    model, filter = jk.systems.bounded(), jk.classical(8)
    reference = timed(
        functools.partial(
            jk.convergence_study, model, filter, horizon=1.0, steps=STEPS,
            reference_step=STEPS[-1] / 16, replicates=REPLICATES, key=KEY,
        ),
        repeats=1,
    )  # fmt: skip
    study = functools.partial(
        jk.level_study, model, filter, np.linspace(0, 1, 513), levels=len(STEPS), key=KEY
    )
    same, wanted = timed(functools.partial(study, replicates=REPLICATES)), reference.result.rate()
    count = 128
    while _width(study(replicates=count).rate("distance")) > _width(wanted):
        count += 128
    fewest = timed(functools.partial(study, replicates=count))
    cases = [
        ("convergence_study", REPLICATES, wanted, reference, reference),
        ("level_study", count, fewest.result.rate("distance"), fewest, same),
        ("level_study", REPLICATES, same.result.rate("distance"), same, same),
    ]
    rows = [
        [
            name, f"{replicates}", rate.cell(), f"{_width(rate):.3f}", f"{timing.seconds:.2f}",
            f"{reference.seconds / timing.seconds:.1f}×", f"{first.compile_seconds:.1f}",
        ]
        for name, replicates, rate, timing, first in cases
    ]  # fmt: skip
    return Table(["study", "replicates", "slope", "width", "s", "faster", "compile, s"], rows)


def _plain_filter(name: str) -> tuple[float, float, float]:
    """A member's variance, the seconds for a member-step, and those for compiling."""
    (model, record), substeps, runs = _problem(name, 1 / 64), 64, 16
    filter = jk.classical(PLAIN_MEMBERS)
    timing = timed(lambda: jk.assimilate(model, filter, TIMES, record, key=KEY, replicates=runs), 1)
    variance = PLAIN_MEMBERS * np.var(timing.result.mean[:, 1:], axis=0, ddof=1).mean()
    return variance, timing.seconds / (10 * substeps * PLAIN_MEMBERS * runs), timing.compile_seconds


def _least_plain_cost(name: str, variance: float, rmse: float) -> float:
    """From the known bias of its step, and so apart from `mean_field`'s own estimate."""
    substeps = np.arange(1, 10**4)
    room = rmse**2 - (STEP_BIAS[name] / substeps) ** 2
    return float(np.min(10 * substeps[room > 0] * variance / room[room > 0]))


def _draw(costs: dict[str, np.ndarray], path: Path) -> None:
    figure, wanted = Figure(figsize=(6.4, 4), layout="constrained"), np.array(WANTED)
    ax = figure.subplots()
    for place, (name, (ours, plain)) in enumerate(costs.items()):
        ax.loglog(wanted, plain, "s--", color=colour(place), label=f"{name}: best plain filter")
        ax.loglog(wanted, ours, "o-", color=colour(place), label=f"{name}: mean_field")
    last = np.array([cost[:, -1] for cost in costs.values()])
    for power, end, dashes in ((2, last[:, 0].min() / 2, ":"), (3, last[:, 1].max() * 2, "-.")):
        guide = end * (wanted[-1] / wanted) ** power
        ax.loglog(wanted, guide, dashes, color=GREY, linewidth=1, label=f"slope −{power}")
    finish(ax, "root-mean-square error asked for", "cost in member-steps").invert_xaxis()
    figure.savefig(path, dpi=110)


def _mean_fields(folder: Path) -> Report:
    rows, costs, compiling, plain_compiling = [], {}, 0.0, 0.0
    for name in RECORDS:
        (model, record), (variance, pace, first) = _problem(name), _plain_filter(name)
        plain_compiling, found = max(plain_compiling, first), []
        for rmse in WANTED:
            work = functools.partial(
                jk.mean_field, model, jk.classical(16), TIMES, record, rmse=rmse, key=KEY
            )
            cold, field = clocked(work)
            seconds, plain = clocked(work)[0], _least_plain_cost(name, variance, rmse)
            # Programs are kept, so a first call at this accuracy compiles all so far.
            compiling += max(0.0, cold - seconds) * (not costs)
            found.append((field.cost, plain))
            rows.append([name, rmse, field, plain, seconds, plain * pace, compiling])
        costs[name] = np.array(found).T
    _draw(costs, folder / "mean-field.png")
    header = [
        "problem", "RMSE", "levels", "member-steps", "plain", "gain", "its own estimate", "s",
        "plain, s", "with compiling", "plain, with compiling",
    ]  # fmt: skip
    lines = [
        [
            name, f"{rmse:g}", f"{len(field.steps)}", f"{field.cost:.2g}", f"{plain:.2g}",
            f"{plain / field.cost:.1f}×", f"{field.plain_cost / field.cost:.1f}×", f"{seconds:.2f}",
            f"{plain_seconds:.2f}", f"{seconds + rows[n % len(WANTED)][-1]:.1f}",
            f"{plain_seconds + plain_compiling:.1f}",
        ]
        for n, (name, rmse, field, plain, seconds, plain_seconds, _) in enumerate(rows)
    ]  # fmt: skip
    note = "The plain filter's time is its least cost at the measured pace of `assimilate`."
    return [Table(header, lines), note]


def run(folder: Path) -> Report:
    return [_rates(), *_mean_fields(folder)]
