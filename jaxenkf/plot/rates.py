"""Errors on log–log axes."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..base.results import draw
from ..studies.estimates import Error, Rate, why_no_rate
from ..studies.rates.convergence_result import ConvergenceStudy, Growth, view_name
from ..studies.rates.ensemble_size import EnsembleSizeStudy
from .style import GREY, MARKERS, Z95, axes, colour, finish, shades, step_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _points(ax: "Axes", error: Error, label: str | None) -> None:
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


def _guide(ax: "Axes", error: Error, slope: float) -> None:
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
    dashes = "--" if abs(slope) == 1 else ":" if slope in (0.5, 2) else "-."
    ax.plot(ends, height * ends**slope, dashes, color=GREY, linewidth=1, label=name)


def _series(ax: "Axes", error: Error, rate: Rate | None, name: str, guides: list[float]) -> None:
    _points(ax, error, f"{name}: {rate.cell().replace('-', '−')}" if rate else name)
    for slope in guides:
        _guide(ax, error, slope)


@draw.register
def _(error: Error, ax: Any, *, label: str | None) -> Any:
    _points(ax := axes(ax), error, label)
    return finish(ax, "members" if error.at.dtype.kind == "i" else "step $h$", "mean")


@draw.register
def _(rate: Rate, ax: Any) -> Any:
    ax, positions = axes(ax), np.arange(1, len(rate.local_slopes) + 1)
    ax.axhspan(rate.low, rate.high, color=colour(0), alpha=0.2, label=f"fit: {rate.cell()}")
    ax.plot(positions, rate.local_slopes, "o-", color=colour(1), label="local slope")
    ax.set_xticks(positions)
    return finish(ax, "pair of neighbouring levels, coarsest first", "slope")


@draw.register
def _(study: ConvergenceStudy, ax: Any, *, kind: Any, on: Any, label: str | None) -> Any:
    error = study.error(kind, on)
    ax, rate = axes(ax), None if why_no_rate(error) else study.rate(kind, on)
    nearest = [] if rate is None else [s for s in (0.25, 0.5, 2) if abs(rate.slope / s - 1) < 0.2]
    _series(ax, error, rate, label or study.filter_name, nearest or [1])
    return finish(ax, "step $h$", f"{study.measure_name} ({view_name(kind, on)})")


@draw.register
def _(study: EnsembleSizeStudy, ax: Any, *, label: str | None) -> Any:
    ax, error = axes(ax), study.error()
    _series(
        ax, error, None if why_no_rate(error) else study.rate(), label or study.filter_name, [-1]
    )
    return finish(ax, "members", "mean-square error of the mean")


@draw.register
def _(growth: Growth, ax: Any) -> Any:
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
    return finish(ax, "horizon", f"{study.measure_name} ({view_name('sup_of_mean', growth.on)})")
