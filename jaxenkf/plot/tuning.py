"""The history of a fit."""

import numpy as np

from ..base.results import draw
from ..tuning.fit import Fit
from .style import Canvas, Drawn, axes, colour, finish, show_warnings

_WORDS = {
    "filter.inflation": "inflation factor",
    "filter.inflation.alpha": "share of relaxation",
    "filter.localization.half_width": "half-width of the taper",
    "model.dynamics.cov": "covariance of the model noise",
    "model.observation.cov": "covariance of the observation noise",
}
_DECADES = 100  # a path that spans more than this factor gets a logarithmic axis


def _in_words(leaf: str) -> str:
    return _WORDS.get(leaf, " ".join(leaf.replace("_", " ").split(".")[-2:]))


@draw.register
def _(fit: Fit, ax: Canvas, *, leaf: str | None) -> Drawn:
    if leaf is not None and leaf not in fit.history:
        raise ValueError(f"`leaf` must be one of {', '.join(fit.history)}, not {leaf!r}.")
    ax, values = axes(ax), np.asarray(fit.losses if leaf is None else fit.history[leaf])
    values = values.reshape(len(values), -1)
    for index, path in enumerate(values.T):
        ax.plot(path, color=colour(index))
    ax.axvline(fit.best, linestyle="--", color="black", linewidth=1, label="the fit")
    if (steps := np.flatnonzero(fit.rejected)).size:
        ax.plot(steps, values[steps, 0], "x", color=colour(1), label="step taken back")
    if np.nanmax(values) > _DECADES * np.nanmin(values) > 0:
        ax.set_yscale("log")
    finish(ax, "step", fit.loss_name if leaf is None else _in_words(leaf))
    return show_warnings(ax, fit.warnings)
