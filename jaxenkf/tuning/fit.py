"""The result of tuning."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np

from ..base.results import Report, Result, Table, draw
from ..filters.enkf import Filter
from ..models.model import Model

if TYPE_CHECKING:
    from matplotlib.axes import Axes

HISTORY_SIZE = 256  # numbers in a leaf; a network's weights would make a long fit large


class Fit(Result):
    """The best model and filter that `tune` saw, and how it got there.

    Attributes:
        model: With the fitted leaves.
        filter: With the fitted leaves.
        losses: The loss at the start, and after each step.
        rejected: Which steps made the filter diverge and were taken back. The loss stays there.
        history: The values that go with `losses`, by name, of each leaf of up to 256 numbers.
    """

    model: Model
    filter: Filter
    losses: Any
    rejected: Any
    history: dict[str, Any]
    loss_name: str = eqx.field(static=True)

    @property
    def best(self) -> int:
        """The place in `losses` of `model` and `filter`."""
        return int(np.argmin(self.losses))

    def report(self) -> Report:
        def cell(value: Any) -> str:
            return np.array2string(
                np.ravel(value), threshold=6, formatter={"all": "{:.4g}".format}
            )[1:-1]

        rows = [[name, cell(path[0]), cell(path[self.best])] for name, path in self.history.items()]
        return [
            f"The {self.loss_name} went from {self.losses[0]:.6g} to {self.losses[self.best]:.6g}, "
            f"at step {self.best} of {len(self.losses) - 1}. "
            f"Steps taken back: {np.sum(self.rejected)}.",
            *([Table(["leaf", "start", "fit"], rows)] if rows else []),
        ]

    def plot(self, ax: "Axes | None" = None, *, leaf: str | None = None) -> "Axes":
        """Draw the loss at each step, or the path of the leaf with this name in `history`."""
        return draw(self, ax, leaf=leaf)
