"""The result of tuning."""

from typing import TYPE_CHECKING

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from ..base.results import Report, Result, Table, draw
from ..base.types import AnyArray
from ..filters.enkf import Filter
from ..models.model import Model
from .review import Review

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Fit(Result):
    """The model and filter that `tune` found, and how it got there.

    Attributes:
        model: With the fitted leaves.
        filter: With the fitted leaves.
        losses: The loss at the start, and after each step.
        rejected: Which steps made the filter diverge and were taken back. The loss stays there.
        history: The values that go with `losses`, by name, of each leaf of up to 256 numbers.
        best: The place in `losses` of `model` and `filter`.
        converged: Whether the search came to rest. If not, `warnings` says what to do.
    """

    model: Model
    filter: Filter
    losses: Float[np.ndarray, " steps"]
    rejected: Bool[np.ndarray, " steps"]
    history: dict[str, Float[np.ndarray, "steps ..."]]
    loss_name: str = eqx.field(static=True)
    best: int = eqx.field(default=-1, static=True)
    converged: bool = eqx.field(default=False, static=True)
    review: Review | None = eqx.field(default=None, static=True, repr=False)

    def __post_init__(self) -> None:
        self.best = int(np.argmin(self.losses)) if self.best < 0 else self.best

    @property
    def stderr(self) -> dict[str, AnyArray]:
        """The standard errors of the model's leaves in `history`, in their own units.

        They come from the inverse Hessian of the likelihood, so other losses have none. A leaf
        that is not identified gets infinity, and one on its boundary NaN; `warnings` names both.
        Where they cost more than the fit did, they are worked out when first read.
        """
        return self.review.errors.stderr if self.review else {}

    @property
    def warnings(self) -> tuple[str, ...]:
        """What is doubtful about the search, the fitted filter's run, and the standard errors."""
        return self.review.warnings if self.review else ()

    def report(self) -> Report:
        stderr = self.review.known.stderr if self.review else {}
        header = ["leaf", "start", "fit", *["standard error"] * bool(stderr)]
        rows = [
            [name, _cell(path[0]), _cell(path[self.best]), _cell(stderr.get(name, ()))]
            for name, path in self.history.items()
        ]
        return [
            f"The {self.loss_name} went from {self.losses[0]:.6g} to {self.losses[self.best]:.6g}, "
            f"at step {self.best} of {len(self.losses) - 1}. "
            f"Steps taken back: {np.sum(self.rejected)}." + " It has converged." * self.converged,
            *([Table(header, [row[: len(header)] for row in rows])] if rows else []),
            *(f"Warning: {sentence}" for sentence in self.warnings),
        ]

    def plot(self, ax: "Axes | None" = None, *, leaf: str | None = None) -> "Axes":
        """Draw the loss at each step, or the path of the leaf with this name in `history`."""
        return draw(self, ax, leaf=leaf)


def _cell(value: AnyArray | tuple[()]) -> str:
    return np.array2string(np.ravel(value), threshold=6, formatter={"all": "{:.4g}".format})[1:-1]
