"""The result of a study of the paper's lemmas."""

from typing import TYPE_CHECKING, ClassVar, NamedTuple

import equinox as eqx
import numpy as np

from ...base.results import Report, Table, draw
from ...records.files.stored import Stored
from .. import estimates, trust
from ..estimates import Error, Rate

if TYPE_CHECKING:
    from matplotlib.axes import Axes

IN_THE_MEAN = ", in the mean"
QUANTITIES = {
    "gain_gap": "‖Kₖ − Kₜ‖²",
    "gain": "‖Kₖ‖²",
    "limit_gain": "‖Kₜ‖²",
    "spread": "tr Pₖ",
    "limit_spread": "tr Pₜ",
    "eigenvalue": "λmin(Pₖ)",
    "limit_eigenvalue": "λmin(Pₜ)",
}


def direction(quantity: str) -> float:
    """1 for a quantity that is bounded from above, and −1 from below."""
    return -1.0 if "eigenvalue" in quantity else 1.0


def _power(exponent: float) -> str:
    return f"{10**exponent:.3g}" if exponent < 3 else f"10^{exponent:.1f}"


class History(NamedTuple):
    """A quantity at one step's own times.

    Attributes:
        times: `(times,)`.
        mean: Over the replicates that did not diverge.
        mean_square: The second moment.
        log_bound: The logarithm of the mean of the paper's bound; NaN if it gives none.
        paths: `(paths, times)`: the first few replicates.
    """

    times: np.ndarray
    mean: np.ndarray
    mean_square: np.ndarray
    log_bound: np.ndarray
    paths: np.ndarray


class BoundsStudy(Stored):
    """Gains, spreads and smallest eigenvalues of a filter (`k`) and its limit (`t`), and bounds.

    The quantities are `"gain_gap"`, `"gain"`, `"limit_gain"`, `"spread"`, `"limit_spread"`,
    `"eigenvalue"` and `"limit_eigenvalue"`. Gains are squared spectral norms.

    Attributes:
        steps: The step sizes, in the order given.
        ok: `(replicates, steps)`: false where a run diverged.
        sources: For each quantity, where the paper bounds it; empty if it has no explicit bound.
        printed_excess: `(replicates, steps)`: for the modified filter, the largest ratio of the
            spread to the bound in Lemma B.2 as printed, which leaves out the initial spread.
    """

    kind: ClassVar[str] = "bounds study"

    steps: np.ndarray
    times: np.ndarray
    own: np.ndarray  # (times, steps): whether a time is on that step's grid
    ok: np.ndarray
    means: np.ndarray  # these three are (quantities, times, steps)
    mean_squares: np.ndarray
    log_bounds: np.ndarray
    paths: np.ndarray
    time_means: np.ndarray  # these two are (replicates, quantities, steps)
    log_closest: np.ndarray
    printed_excess: np.ndarray
    filter_name: str = eqx.field(static=True)
    sources: tuple[str, ...] = eqx.field(static=True)
    cautions: tuple[str, ...] = eqx.field(default=(), static=True)

    def _index(self, quantity: str) -> int:
        if quantity not in QUANTITIES:
            raise ValueError(
                f"`quantity` must be one of {', '.join(QUANTITIES)}, not {quantity!r}."
            )
        return list(QUANTITIES).index(quantity)

    def history(self, quantity: str, level: int = -1) -> History:
        """Its moments, bound and first paths over time, at `steps[level]`."""
        index, own = self._index(quantity), self.own[:, level].copy()
        own[0] &= "gain" not in quantity  # no gain has been applied yet
        curves = (x[index, own, level] for x in (self.means, self.mean_squares, self.log_bounds))
        paths = self.paths[self.ok[: len(self.paths), level], index][:, own, level]
        return History._make([self.times[own], *curves, paths])

    def _resampled(self, quantity: str) -> estimates.Resampled:
        return estimates.mean_of(self.steps, self.time_means[:, self._index(quantity)], self.ok)

    def mean(self, quantity: str) -> Error:
        """Its mean over replicates and over each step's own times, with standard errors."""
        return self._resampled(quantity).error

    def rate(self, quantity: str = "gain_gap") -> Rate:
        """The slope of log `mean` on log step."""
        return estimates.fit_rate(self._resampled(quantity), falling=True)

    def slack(self, quantity: str, *, at_horizon: bool = False) -> float:
        """How many powers of ten lie between the quantity and its bound; negative if that fails.

        By default it is taken where they come closest after time 0: over all paths, unless the
        bound is on a mean. `at_horizon` compares the means at the last time, at the finest step.
        """
        index = self._index(quantity)
        if not self.sources[index] or not self.ok.any():
            raise ValueError(f"There is no bound on {quantity!r} to compare with for this filter.")
        if at_horizon:
            last = self.history(quantity, int(np.argmin(self.steps)))
            closest = direction(quantity) * (np.log(last.mean[-1]) - last.log_bound[-1])
        elif self.sources[index].endswith(IN_THE_MEAN):
            histories = (
                self.history(quantity, int(i)) for i in np.flatnonzero(self.ok.any(axis=0))
            )
            closest = max(np.max(np.log(h.mean[1:]) - h.log_bound[1:]) for h in histories)
        else:
            closest = self.log_closest[:, index][self.ok].max()
        return float(-closest / np.log(10))

    @property
    def warnings(self) -> tuple[str, ...]:
        """Each reason not to take these numbers at face value."""
        limits = np.asarray(self.time_means)[:, self._index("limit_spread")]
        lost = int(np.sum(~np.isfinite(limits).all(axis=1)))
        return (*self.cautions, *trust.diverged("step", self.steps, self.ok, lost))

    def report(self) -> Report:
        finest, rows = int(np.argmin(self.steps)), []
        for (quantity, symbol), source in zip(QUANTITIES.items(), self.sources, strict=True):
            slacks = ["", ""]
            if source and self.ok.any():
                slacks = [_power(self.slack(quantity, at_horizon=last)) for last in (False, True)]
            rows.append(
                [quantity, symbol, self.mean(quantity).cell(finest), source or "none", *slacks]
            )
        return [
            f"The {self.filter_name} filter and its limit, from {len(self.ok):,} replicates. Means "
            f"are over time, at step {self.steps[finest]:.4g}. The last columns give the factor "
            "between a bound and its quantity, where they come closest and at the horizon.",
            Table(["quantity", "symbol", "mean", "explicit bound", "closest", "horizon"], rows),
            *(f"Warning: {message}" for message in self.warnings),
        ]

    def plot(
        self, ax: "Axes | None" = None, *, quantity: str = "gain_gap", level: int = -1
    ) -> "Axes":
        """Draw a quantity's first paths and its moments, beside the paper's bound."""
        return draw(self, ax, quantity=quantity, level=level)
