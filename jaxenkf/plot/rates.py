"""Errors on log–log axes."""

import numpy as np

from ..base.results import draw
from ..studies import trust
from ..studies.estimates import Error, Rate, why_no_rate
from ..studies.rates.convergence_result import ConvergenceStudy, Growth, Kind, On
from ..studies.rates.ensemble_size import EnsembleSizeStudy
from .style import (
    GREY,
    MARKERS,
    Z95,
    Canvas,
    Drawn,
    axes,
    colour,
    finish,
    shades,
    show_warnings,
    step_label,
)


def error_label(measure: str, kind: Kind, on: On) -> str:
    """An axis label that says in words which error is drawn."""
    time = "grid time" if on == "grid" else "time"
    when = {
        "sup_of_mean": f"at the worst {time}",
        "mean_of_sup": f"at each run's worst {time}",
        "final": "at the horizon",
    }
    return f"{measure}\n{when[kind]}"


def lost_note(error: Error, replicates: int | None = None) -> str:
    """For a legend: the most replicates that a level lost."""
    most, fewest = int(error.diverged.max()), int(error.diverged.min())
    among = f" of {replicates:,}" if replicates else ""
    return f"{'up to ' * (fewest < most)}{most:,}{among} diverged" if most else ""


def draw_points(ax: Drawn, error: Error, label: str | None) -> None:
    order, series = np.argsort(error.at), len(ax.containers)
    mean = np.where(error.mean > 0, error.mean, np.nan)[order]
    margin = np.nan_to_num(Z95 * error.stderr[order], posinf=0)
    ax.errorbar(
        error.at[order], mean, [np.minimum(margin, 0.9 * np.nan_to_num(mean)), margin],
        color=colour(series), marker=MARKERS[series % len(MARKERS)], markersize=4, capsize=2,
        label=label,
    )  # fmt: skip
    if np.isfinite(mean).any():
        ax.set_xscale("log", base=2)
        ax.set_yscale("log")


def draw_guide(ax: Drawn, error: Error, slope: float) -> None:
    """A reference slope, just under all the series that asked for it."""
    name = f"slope {slope:g}".replace("-", "−")
    if not (error.mean > 0).all():
        return
    ends = np.array([error.at.min(), error.at.max()], float)
    height = np.min(error.mean / error.at.astype(float) ** slope) / 1.5
    for line in [line for line in ax.lines if line.get_label() == name]:
        x, y = np.asarray(line.get_xydata())[0]
        height = min(height, y / x**slope)
        line.remove()
    dashes = {1: "--", 0.5: ":"}.get(abs(slope), "-.")
    ax.plot(ends, height * ends**slope, dashes, color=GREY, linewidth=1, label=name)


def rate_legend(name: str, rate: Rate | None, lost: str) -> str:
    slope = f": slope {rate.cell().replace('-', '−')}" if rate else ""
    return name + slope + (f"\n{lost}" if lost else "")


@draw.register
def _(error: Error, ax: Canvas, *, label: str | None) -> Drawn:
    draw_points(ax := axes(ax), error, ", ".join(filter(None, [label, lost_note(error)])) or None)
    return finish(
        ax, "members" if error.at.dtype.kind == "i" else "step $h$", "mean over replicates"
    )


@draw.register
def _(rate: Rate, ax: Canvas) -> Drawn:
    ax, positions = axes(ax), np.arange(1, len(rate.local_slopes) + 1)
    ax.axhspan(rate.low, rate.high, color=colour(0), alpha=0.2, label=f"fitted slope {rate.cell()}")
    ax.plot(positions, rate.local_slopes, "o-", color=colour(1), label="local slope")
    ax.set_xticks(positions)
    return finish(ax, "pair of neighbouring levels, coarsest first", "slope")


@draw.register
def _(study: ConvergenceStudy, ax: Canvas, *, kind: Kind, on: On, label: str | None) -> Drawn:
    error = study.error(kind, on)
    ax, rate = axes(ax), None if why_no_rate(error) else study.rate(kind, on)
    nearest = [] if rate is None else [s for s in (0.25, 0.5, 2) if abs(rate.slope / s - 1) < 0.2]
    name = label or study.filter_name
    draw_points(ax, error, rate_legend(name, rate, lost_note(error, study.replicates)))
    draw_guide(ax, error, nearest[0] if nearest else 1)
    of_other_lines = [] if rate and rate.bent else list(trust.bent(study.rates()))
    show_warnings(ax, [text for text in study.warnings if text not in of_other_lines], name)
    return finish(ax, "step $h$", error_label(study.measure_name, kind, on))


@draw.register
def _(study: EnsembleSizeStudy, ax: Canvas, *, label: str | None) -> Drawn:
    ax, error, name = axes(ax), study.error(), label or study.filter_name
    rate = None if why_no_rate(error) else study.rate()
    draw_points(ax, error, rate_legend(name, rate, lost_note(error, len(study.ok))))
    draw_guide(ax, error, -1)
    show_warnings(ax, study.warnings, name)
    return finish(ax, "members", "mean-square error of the mean")


@draw.register
def _(growth: Growth, ax: Canvas) -> Drawn:
    ax, study = axes(ax), growth.study
    horizons = np.unique(np.linspace(np.max(study.steps), study.horizon, 24))
    errors = [study.error("sup_of_mean", growth.on, until=horizon) for horizon in horizons]
    means, stderrs = (np.array([getattr(e, name) for e in errors]) for name in ("mean", "stderr"))
    order = np.argsort(study.steps)[::-1]
    for level, shade in zip(order, shades(len(order)), strict=True):
        mean, margin = means[:, level], Z95 * stderrs[:, level]
        ax.plot(horizons, mean, color=shade, label=step_label(study.steps[level]))
        low = np.maximum(mean - margin, mean / 10)
        ax.fill_between(horizons, low, mean + margin, color=shade, alpha=0.2, linewidth=0)
    ax.set_yscale("log")
    show_warnings(ax, study.warnings)
    return finish(ax, "horizon", error_label(study.measure_name, "sup_of_mean", growth.on))
