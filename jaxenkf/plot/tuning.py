"""The history of a fit."""

from typing import Any

import numpy as np

from ..base.results import draw
from ..tuning.fit import Fit
from .style import axes, colour, finish


@draw.register
def _(fit: Fit, ax: Any, *, leaf: str | None) -> Any:
    if leaf is not None and leaf not in fit.history:
        raise ValueError(f"`leaf` must be one of {', '.join(fit.history)}, not {leaf!r}.")
    ax, values = axes(ax), np.asarray(fit.losses if leaf is None else fit.history[leaf])
    values = values.reshape(len(values), -1)
    for index, path in enumerate(values.T):
        ax.plot(path, color=colour(index))
    ax.axvline(fit.best, linestyle="--", color="black", linewidth=1, label="best")
    if (steps := np.flatnonzero(fit.rejected)).size:
        ax.plot(steps, values[steps, 0], "x", color=colour(1), label="step taken back")
    return finish(ax, "step", leaf or fit.loss_name)
