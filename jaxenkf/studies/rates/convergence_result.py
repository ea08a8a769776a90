"""What a convergence study measures, what the paper claims of it, and its result."""

import abc
import functools
import itertools
import operator
from collections.abc import Iterator
from typing import TYPE_CHECKING, ClassVar, Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...base.checks import check_scalar, check_type
from ...base.parts import Part
from ...base.results import Report, Table, draw
from ...base.types import PyTree
from ...filters.enkf import Filter
from ...numerics.ensembles import Members, moments
from ...records.files.stored import Stored
from .. import estimates, trust
from ..estimates import Error, Rate, Resampled
from .bounds_result import Constants, spectra
from .coupling import Coupling, Snapshot

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_WRITTEN_OUT = 16  # members; XLA's own sum over so few is slow, and this one runs at every step
LINEAR = "1 (Theorem 4.4)"
LOGARITHM = (
    'The slope of "mean_of_sup, all" is below the claim because that error goes as h log(1/h). See '
    '"A logarithm in Theorem 4.4" in docs/paper.md.'
)
_NONE = "no claim"


Curve = Float[Array, "times levels"]


def squared_distance(now: Snapshot) -> Float[Array, " levels"]:
    if len(now.limit) > _WRITTEN_OUT:
        return jnp.sum((now.analyses - now.limit[None]) ** 2, axis=(1, 2))
    squares = ((now.analyses[:, n] - member[None]) ** 2 for n, member in enumerate(now.limit))
    return jnp.sum(functools.reduce(operator.add, squares), axis=1)


def spread(ensemble: Members) -> Float[Array, ""]:
    """The paper's `𝒱`: the trace of the ensemble covariance."""
    return jnp.sum(moments(ensemble)[1])


class Measure(Part):
    name: ClassVar[str]
    in_logarithms: ClassVar[bool] = False

    @abc.abstractmethod
    def watch(self, now: Snapshot) -> PyTree:
        """What is needed of each reference time."""

    def curve(self, watched: PyTree, coupling: Coupling) -> Curve:
        """The error at each time, from the stacked values of `watch`."""
        return watched


class SquaredError(Measure):
    """The paper's error `e(t)`: the squared distance between matching members, summed."""

    name: ClassVar[str] = "mean-square error"

    def watch(self, now: Snapshot) -> PyTree:
        return squared_distance(now)


class MeanError(Measure):
    """The squared distance between the two ensemble means: the error of the estimate itself."""

    name: ClassVar[str] = "mean-square error of the mean"

    def watch(self, now: Snapshot) -> PyTree:
        return jnp.sum(jnp.mean(now.analyses - now.limit[None], axis=1) ** 2, axis=1)


class FractionalError(Measure):
    """`e(t) ** power`. Corollary 4.2 has `power = δ / (1 + δ)`, and a rate of nearly `power`."""

    name: ClassVar[str] = "fractional moment of the error"
    power: float

    def __check_init__(self) -> None:
        check_scalar("power", self.power)

    def watch(self, now: Snapshot) -> PyTree:
        return squared_distance(now) ** self.power


class WeightedError(Measure):
    """`exp(−2 ∫ L) e(t)` of Theorem 4.1, kept in logarithms, since the weight underflows.

    Attributes:
        constants: The model's `Constants`, from which `L` is built as in the proof.
    """

    name: ClassVar[str] = "weighted error"
    in_logarithms: ClassVar[bool] = True
    constants: Constants

    def __check_init__(self) -> None:
        check_type("constants", self.constants, Constants, "Constants(1.5, 1.0, 1.4)")

    def watch(self, now: Snapshot) -> PyTree:
        return squared_distance(now), spread(now.limit)

    def curve(self, watched: PyTree, coupling: Coupling) -> Curve:
        errors, spreads = watched
        given, members = self.constants, coupling.limit.filter.members
        noise, ratio = spectra(coupling.model).observation, members / (members - 1)
        size, slope = 4 * given.observation_bound**2, given.observation_lipschitz**2
        kappa = 64 * (size + noise[-1]) * ratio / noise[0] ** 2
        rates = 1 / 2 + given.drift_lipschitz + slope * spreads / noise[0]
        rates += kappa * (size * ratio + slope * spreads)
        integrals = coupling.grid.reference_step * jnp.cumsum(rates[:-1])
        return jnp.log(errors) - 2 * jnp.pad(integrals, (1, 0))[:, None]


_FRACTIONAL = ("nearly the power, if small (Corollary 4.2)", _NONE)
_CLAIMS: dict[tuple[str, type], tuple[str, str]] = {
    ("classical", SquaredError): ("nearly 1, if weighted (Theorem 4.1)", _NONE),
    ("classical", WeightedError): ("nearly 1 (Theorem 4.1)", _NONE),
    ("classical", FractionalError): _FRACTIONAL,
    ("unperturbed", FractionalError): _FRACTIONAL,
    ("modified", SquaredError): ("at least 1 (Theorem 4.4)", LINEAR),
    ("mixed", SquaredError): ("an open question", "an open question"),
}


def claims(filter: Filter, measure: Measure) -> tuple[str, str, str]:
    """For `sup_of_mean`, `mean_of_sup` and `final`, which the first bounds."""
    of_mean, of_sup = _CLAIMS.get((filter.name, type(measure)), (_NONE, _NONE))
    return of_mean, of_sup, of_mean


Kind = Literal["sup_of_mean", "mean_of_sup", "final"]
On = Literal["all", "grid"]

KINDS: tuple[Kind, ...] = ("sup_of_mean", "mean_of_sup", "final")
VIEWS: tuple[tuple[Kind, On], ...] = (
    ("sup_of_mean", "all"),
    ("mean_of_sup", "all"),
    ("sup_of_mean", "grid"),
    ("mean_of_sup", "grid"),
    ("final", "all"),
)


def view_name(kind: str, on: str) -> str:
    return kind if kind == "final" else f"{kind}, {on}"


class ConvergenceStudy(Stored):
    """How far a filter is from its continuous limit, at several steps.

    Attributes:
        steps: The step sizes, in the order given.
        ok: `(replicates, steps)`: false where the signal, the limit or the filter diverged.
        final: `(replicates, steps)`: each replicate's error at the horizon.
        sup_all: `(replicates, steps)`: its largest error over all reference times.
        sup_grid: `(replicates, steps)`: its largest error over the filter's own times.
        sums: `(groups, reference times, steps)`: the error, summed over a group of replicates.
        in_logarithms: Whether these four hold logarithms, as they do for `WeightedError`.
        spread: `(replicates,)`: the trace of the limit's covariance at the horizon.
    """

    kind: ClassVar[str] = "convergence study"

    steps: np.ndarray
    ok: np.ndarray
    final: np.ndarray
    sup_all: np.ndarray
    sup_grid: np.ndarray
    sums: np.ndarray
    spread: np.ndarray
    distance: np.ndarray  # the plain squared error at the horizon, to compare with `rounding`
    rounding: np.ndarray
    horizon: float = eqx.field(static=True)
    reference_step: float = eqx.field(static=True)
    filter_name: str = eqx.field(static=True)
    members: int = eqx.field(static=True)
    measure_name: str = eqx.field(static=True)
    in_logarithms: bool = eqx.field(static=True)
    claims: tuple[str, ...] = eqx.field(static=True)
    cautions: tuple[str, ...] = eqx.field(static=True)

    @property
    def replicates(self) -> int:
        return len(self.ok)

    @property
    def diverged(self) -> np.ndarray:
        """How many replicates diverged at each step."""
        return np.sum(~np.asarray(self.ok), axis=0)

    @property
    def _ratios(self) -> np.ndarray:
        return np.rint(np.asarray(self.steps) / self.reference_step).astype(int)

    def _resampled(self, kind: str, on: str, until: float | None) -> Resampled:
        if kind not in KINDS:
            raise ValueError(f"`kind` must be one of {', '.join(KINDS)}, not {kind!r}.")
        if on not in ("all", "grid"):
            raise ValueError(f'`on` must be "all" or "grid", not {on!r}.')
        ok = np.asarray(self.ok)
        if kind == "sup_of_mean":
            sums = np.asarray(self.sums)[:, : self._times_until(until)]
            strides = self._ratios if on == "grid" else itertools.repeat(1, len(self.steps))
            curves = [sums[:, ::stride, level] for level, stride in enumerate(strides)]
            return estimates.sup_of_mean(self.steps, curves, ok, self.in_logarithms)
        if until is not None:
            raise ValueError('`until` is for "sup_of_mean" only. Run a study with that `horizon`.')
        values = self.final if kind == "final" else self.sup_all if on == "all" else self.sup_grid
        return estimates.mean_of(self.steps, values, ok, self.in_logarithms)

    def _times_until(self, until: float | None) -> int | None:
        if until is None:
            return None
        check_scalar("until", until, 0, self.horizon, closed=True)
        return int(until / self.reference_step + 1e-6) + 1

    def error(
        self, kind: Kind = "sup_of_mean", on: On = "all", *, until: float | None = None
    ) -> Error:
        """The error at each step, with its standard error.

        Args:
            kind: `"sup_of_mean"` is `sup_t E e(t)`, `"mean_of_sup"` is `E sup_t e(t)`, and
                `"final"` is `E e(horizon)`.
            on: `"all"` reference times, or the filter's own `"grid"`.
            until: For `"sup_of_mean"`, a shorter horizon.
        """
        return self._resampled(kind, on, until).error

    def rate(
        self, kind: Kind = "sup_of_mean", on: On = "all", *, until: float | None = None
    ) -> Rate:
        """The slope of log `error` on log step, with a 95% interval."""
        return estimates.fit_rate(self._resampled(kind, on, until), falling=True)

    def rates(self) -> dict[str, Rate | None]:
        """The rate of every kind of error, by name; `None` where there is none."""
        views = {view_name(*view): self._resampled(*view, None) for view in VIEWS}
        return {name: estimates.rate_if_any(view, falling=True) for name, view in views.items()}

    def _diagnose(self) -> Iterator[str]:
        ok, steps = np.asarray(self.ok), np.asarray(self.steps)
        yield from trust.coarse_reference(self._ratios.min())
        yield from trust.diverged("step", steps, ok, int(np.sum(~np.isfinite(self.spread))))
        if ok.all(axis=1).any():
            distance, floor = (
                np.asarray(x)[ok.all(axis=1)] for x in (self.distance, self.rounding)
            )
            yield from trust.near_rounding(
                steps, np.median(distance, axis=0), float(np.median(floor))
            )
        if not self.in_logarithms:  # a weight that underflows makes most of the lines meaningless
            yield from trust.dominated("step", steps, self.sup_all, ok)
            yield from trust.bent(self.rates())

    def report(self) -> Report:
        errors, rates = [self.error(*view) for view in VIEWS], self.rates()
        levels = [
            [f"{step:.4g}", *(error.cell(level) for error in errors), str(self.diverged[level])]
            for level, step in enumerate(self.steps)
        ]
        slopes = [
            [
                name,
                *((rate.cell(), rate.local_cell()) if rate else ("none", "")),
                self.claims[KINDS.index(kind)],
            ]
            for (name, rate), (kind, _) in zip(rates.items(), VIEWS, strict=True)
        ]
        return [
            f"The {self.filter_name} filter with {self.members} members against its limit: "
            f"{self.measure_name} ± standard error, from {self.replicates:,} replicates up to time "
            f"{self.horizon:g}, with reference step {self.reference_step:.4g}.",
            Table(["step", *rates, "diverged"], levels),
            Table(["error", "slope [95%]", "local slopes", "the paper's claim"], slopes),
            *self._logarithm(rates[view_name("mean_of_sup", "all")]),
            *self._warned(),
        ]

    def _logarithm(self, rate: Rate | None) -> list[str]:
        is_short = rate and rate.high < 1 and self.claims[KINDS.index("mean_of_sup")] == LINEAR
        return [LOGARITHM] if is_short else []

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        kind: Kind = "sup_of_mean",
        on: On = "all",
        label: str | None = None,
    ) -> "Axes":
        """Draw error against step, with 95% bars and reference slopes. Reuse `ax` to compare."""
        return draw(self, ax, kind=kind, on=on, label=label)

    def plot_growth(self, ax: "Axes | None" = None, *, on: On = "all") -> "Axes":
        """Draw how `sup_of_mean` grows with the horizon, at each step."""
        return draw(Growth(self, on), ax)


class Growth(eqx.Module):
    study: ConvergenceStudy
    on: On = eqx.field(static=True)
