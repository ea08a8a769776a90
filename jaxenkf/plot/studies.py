"""Coupled paths, the paper's bounds, rank histograms and costs."""

import numpy as np

from ..base.results import draw
from ..studies.bounds.result import QUANTITIES, BoundsStudy
from ..studies.rates.cost import Plan
from ..studies.rates.paths import CoupledPath
from ..studies.twins.experiment import TwinExperiment
from .style import GREY, Canvas, Drawn, axes, check_index, colour, finish, show_warnings, step_label

_DECADES = 7  # how far from its quantity a bound is followed
_IN_WORDS = {
    "gain_gap": "squared distance of the gain from its limit",
    "gain": "squared gain",
    "limit_gain": "squared gain of the limit",
    "spread": "spread",
    "limit_spread": "spread of the limit",
    "eigenvalue": "smallest eigenvalue",
    "limit_eigenvalue": "smallest eigenvalue of the limit",
}


@draw.register
def _(path: CoupledPath, ax: Canvas, *, member: int, component: int) -> Drawn:
    check_index("member", member, path.limit.shape[1])
    check_index("component", component, path.limit.shape[2])
    ax, order = axes(ax), np.argsort(path.steps)[::-1]
    ax.plot(
        path.times, path.limit[:, member, component], color="black", linewidth=0.6, label="limit"
    )
    for index, level in enumerate(order):
        values, label = path.ensembles[level, :, member, component], step_label(path.steps[level])
        label += "" if path.ok[level] else ", diverged"
        ax.step(path.times, values, where="post", color=colour(index), linewidth=1.3, label=label)
    return finish(ax, "time", f"variable {component} of member {member}")


@draw.register
def _(study: BoundsStudy, ax: Canvas, *, quantity: str, level: int) -> Drawn:
    times, mean, mean_square, log_bound, paths = study.history(quantity, level)
    ax = axes(ax)
    for index, path in enumerate(paths):
        ax.plot(
            times,
            path,
            color=GREY,
            alpha=0.35,
            linewidth=0.6,
            label=None if index else "single runs",
        )
    ax.plot(times, mean, color=colour(0), label="mean")
    ax.plot(times, np.sqrt(mean_square), ":", color=colour(2), label="root mean square")
    if source := study.sources[list(QUANTITIES).index(quantity)]:
        near = np.abs(log_bound - np.log(mean)) < _DECADES * np.log(10)
        label = f"bound of {source}" + ("" if near.all() else " (off the figure)")
        ax.plot(
            times, np.exp(np.where(near, log_bound, np.nan)), "--", color=colour(1), label=label
        )
    ax.set_yscale("log")
    show_warnings(ax, study.warnings)
    return finish(ax, "time", f"{_IN_WORDS[quantity]}\nat {step_label(study.steps[level])}")


@draw.register
def _(twin: TwinExperiment, ax: Canvas) -> Drawn:
    ax, counts = axes(ax), np.asarray(twin.rank_histogram)
    ax.bar(np.arange(len(counts)), counts / max(counts.sum(), 1), color=colour(0), width=0.9)
    ax.axhline(1 / len(counts), linestyle="--", color="black", linewidth=1, label="calibrated")
    show_warnings(ax, twin.warnings)
    return finish(ax, "members below the truth", "frequency")


@draw.register
def _(plan: Plan, ax: Canvas) -> Drawn:
    ax = axes(ax)
    ax.loglog(*plan.alternatives.T, color=colour(0), label=f"reaches an error of {plan.target:g}")
    label = f"cheapest: {plan.members} members, {step_label(plan.step)}"
    ax.plot(plan.members, plan.cost, "o", color=colour(1), label=label)
    if plan.extrapolated:
        show_warnings(ax, ["The cheapest setting lies outside the measured range."])
    return finish(ax, "members", "cost: members × steps")
