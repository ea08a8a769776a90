"""The `EnKF`, its continuous limit `EnKBF`, and their treatments of model noise Q.

A filter is a choice of parts: analysis, model noise, inflation, localization and scheme. "The
paper" is Lange and Stannat's, on the continuous-time limit of the EnKF.
"""

import abc
import dataclasses
from typing import ClassVar, Generic, Protocol, TypeVar

import equinox as eqx
import jax.numpy as jnp

from ..base.checks import check_count, check_scalar, check_type
from ..base.errors import Code, ErrorCode, combined, finite, flag_unless
from ..base.parts import Part, is_literally, is_traced
from ..base.types import PyTree, State
from ..base.warnings import WarningCode
from ..models.dynamics import Forcing, Normal, add_samples
from ..models.model import Model
from ..numerics.covariance import apply, as_matrix
from ..numerics.ensembles import Members, center, covariance
from ..numerics.roots import inverse_root
from ..numerics.solves import cholesky, diagonal, invert, solve_lower
from ..records.containers import array_field, with_labels
from .analyses.gain import DEnKF, PerturbedObs, UnperturbedObs
from .analyses.interface import Analysis
from .inflation import FixedFactor, Inflation, check_inflation
from .localization.gaspari_cohn import GaspariCohn
from .stages import Forecast, Row, Step, Weighed

_MOST_GROWTH = 2  # of the variance in one step, at which the formula adds a third too much


class ModelNoise(Part):
    """How the model noise Q enters the forecast ensemble."""

    @abc.abstractmethod
    def add(
        self, before: Members, moved: Members, forcing: Forcing, normal: Normal
    ) -> tuple[Members, Code]:
        """The ensemble after one noisy step, from those before and after the step's drift."""


class SampledNoise(ModelNoise):
    """Each member gets its own draw of the noise."""

    def add(
        self, before: Members, moved: Members, forcing: Forcing, normal: Normal
    ) -> tuple[Members, Code]:
        return add_samples(before, moved, forcing, normal)


class DeterministicNoise(ModelNoise):
    """Push the members apart so that their covariance `P` grows by the noise's `Q`.

    For an `SDE` this is the term `(h / 2) Q P⁻¹ (X − mean)` of the paper's Algorithm 3.2. For a
    `Transition`, whose step need not be short, the covariance becomes exactly `P + Q`. Both invert
    `P`, so there must be more members than variables.
    """

    def add(
        self, before: Members, moved: Members, forcing: Forcing, normal: Normal
    ) -> tuple[Members, Code]:
        members, size = moved.shape
        if members <= size:
            raise ValueError(
                f"`DeterministicNoise` inverts the ensemble covariance, so {size} variables need "
                f"at least {size + 1} `members`, not {members}. Add members, or use `SampledNoise`."
            )
        anomalies = center(moved if forcing.duration is None else before)[1]
        spread = covariance(anomalies, anomalies)
        if forcing.duration is None:
            factor, doubts = cholesky(spread), combined()
            pivots = diagonal(factor) ** 2
            growth = jnp.eye(size) + solve_lower(
                factor, solve_lower(factor, as_matrix(forcing.cov)).T
            )
            push = (
                solve_lower(factor, anomalies) @ (growth @ inverse_root(growth) @ factor.T)
                - anomalies
            )
        else:
            inverse, pivots = invert(spread)
            rate = apply(forcing.duration / 2 * forcing.cov, inverse)
            push = anomalies @ rate
            doubts = flag_unless(~jnp.any(2 * diagonal(rate) > _MOST_GROWTH), WarningCode.OVERSHOOT)
        rounding = 16 * size * jnp.finfo(spread.dtype).eps
        regular = jnp.all(pivots > rounding * diagonal(spread))
        fault = flag_unless(regular | ~finite(spread), ErrorCode.SINGULAR)
        return moved + jnp.where(regular, push, jnp.nan), combined(
            fault, jnp.where(regular, doubts, 0)
        )


class Stages(Protocol):
    """The stages of a `Cycle` that `OnePass` calls."""

    @property
    def inflation(self) -> Inflation: ...

    def forecast(self, ensemble: Members, row: Row) -> Forecast: ...

    def weigh(self, forecast: Forecast, row: Row) -> Weighed: ...

    def analyse(self, weighed: Weighed, memory: PyTree) -> Step: ...


AnyCycle = TypeVar("AnyCycle", bound=Stages)


class Scheme(Part, Generic[AnyCycle]):
    """How a filter orders forecasts and analyses. Subclass it and write `step`.

    `step` gets the `Cycle`, and may call its `forecast`, `weigh` and `analyse` any number of times.
    At one analysis time, the random draws are the same in each call.
    """

    def start(self, cycle: AnyCycle, ensemble: Members, row: Row) -> PyTree:
        """The scheme's initial state. `row` is an example, which gives only the shapes.

        By default it is the inflation's state. A scheme that keeps more must keep that too.
        """
        return cycle.inflation.start(ensemble)

    @abc.abstractmethod
    def step(self, cycle: AnyCycle, ensemble: Members, row: Row, memory: PyTree) -> Step:
        """Advance the last analysis ensemble to this row's time, and assimilate the row."""


class OnePass(Scheme):
    """One forecast and one analysis."""

    def step(self, cycle: Stages, ensemble: Members, row: Row, memory: PyTree) -> Step:
        return cycle.analyse(cycle.weigh(cycle.forecast(ensemble, row), row), memory)


class Filter(Part):
    """The base of all filters. Each part may be a field or a property."""

    members: eqx.AbstractVar[int]
    analysis: eqx.AbstractVar[Analysis]
    model_noise: eqx.AbstractVar[ModelNoise]
    inflation: eqx.AbstractVar[Inflation | State]
    localization: eqx.AbstractVar[GaspariCohn | None]
    outlier_limit: eqx.AbstractVar[float | None]
    max_failed: eqx.AbstractVar[int]
    scheme: eqx.AbstractVar[Scheme]
    _has_weights: ClassVar[bool] = False

    def __check_init__(self) -> None:
        check_count("members", self.members, 2)
        check_inflation(self.inflation)
        check_type("analysis", self.analysis, Analysis, "PerturbedObs(), DEnKF() or ETKF()")
        check_type("model_noise", self.model_noise, ModelNoise, "SampledNoise()")
        check_type("scheme", self.scheme, Scheme, "an instance of your subclass of Scheme")
        if self.localization is not None:
            check_type("localization", self.localization, GaspariCohn, "GaspariCohn(...) or None")
        if self.outlier_limit is not None:
            check_scalar("outlier_limit", self.outlier_limit, 0, float("inf"), closed=True)
            if not is_traced(self.outlier_limit) and self.outlier_limit == 0:
                raise ValueError(
                    "An `outlier_limit` of 0 rejects every value. For no limit, give None."
                )
        check_count("max_failed", self.max_failed, 0)
        if self.max_failed > self.members - 2:
            raise ValueError(
                f"`max_failed` is {self.max_failed}, but two of the {self.members} `members` must "
                "be left to redraw the others from. Lower it, or add members."
            )

    def check_fits(self, model: Model) -> None:
        """Refuse a model that this filter cannot run, with the reason."""

    @property
    def inflation_part(self) -> Inflation:
        """`inflation` as a part, even where it was given as numbers."""
        given = self.inflation
        return (
            given if isinstance(given, Inflation) else FixedFactor(with_labels(self, "inflation"))
        )

    @property
    def is_plain(self) -> bool:
        """Whether it has no inflation and no localization, like the paper's filters."""
        return self.localization is None and is_literally(self.inflation, 1)

    @property
    def name(self) -> str:
        """The paper's name for this choice of parts, or else the analysis's."""
        parts = type(self.model_noise), type(self.analysis)
        if self.is_plain and parts in _PAPER_NAMES:
            return _PAPER_NAMES[parts]
        prefix = "" if self.localization is None else "local "
        suffix = " with DeterministicNoise" * isinstance(self.model_noise, DeterministicNoise)
        return prefix + type(self.analysis).__name__ + suffix


_PAPER_NAMES = {
    (SampledNoise, PerturbedObs): "classical",
    (DeterministicNoise, DEnKF): "modified",
    (SampledNoise, DEnKF): "mixed",
    (SampledNoise, UnperturbedObs): "unperturbed",
}


class Assembled(Filter):
    """What `EnKF` and `EnKBF` share: each part is the user's choice."""

    members: int = eqx.field(static=True)
    analysis: Analysis = PerturbedObs()
    model_noise: ModelNoise = SampledNoise()
    inflation: Inflation | State = array_field("factor", 1.0)
    localization: GaspariCohn | None = None
    outlier_limit: float | None = eqx.field(default=None, kw_only=True)
    max_failed: int = eqx.field(default=0, kw_only=True, static=True)
    scheme: Scheme = eqx.field(default=OnePass(), kw_only=True)


class EnKBF(Assembled):
    """An ensemble Kalman–Bucy filter, the limit of the `EnKF` with the same parts.

    `assimilate` runs it by Euler–Maruyama, on an `SDE` observed through `Increments`.
    """

    def __check_init__(self) -> None:
        if reason := self.analysis.why_no_limit():
            raise ValueError(f"This filter has no continuous limit: {reason}. Leave that out.")
        inflation = self.inflation
        if not is_traced(limited := self.inflation_part.has_limit()) and not limited:
            raise ValueError(
                f"This filter has no continuous limit: `inflation={inflation}` at every step grows "
                "without bound as the steps shrink. Use RTPS or RTPP, which have one."
            )
        if self.outlier_limit is not None or not isinstance(self.scheme, OnePass):
            raise ValueError(
                "This filter has no continuous limit: an `outlier_limit` or a `scheme` acts on "
                "single rows, and the limit has none. Leave that out."
            )


class EnKF(Assembled):
    """An ensemble Kalman filter.

    Attributes:
        members: The size of the ensemble.
        analysis: `PerturbedObs()`, `DEnKF()`, `ETKF()`, `EAKF()`, or your own `Analysis`.
        model_noise: `SampledNoise()` or `DeterministicNoise()`.
        inflation: A number that scales the anomalies after each analysis, an array of them in the
            state's form, or a part: `AdaptiveInflation()`, `FiniteSize()`, `Additive(cov)`,
            `RTPS(alpha)`, `RTPP(alpha)` or your own `Inflation`. A variable is inflated only at
            times when some observation is within its localization radius.
        localization: `GaspariCohn(...)` or `None`.
        outlier_limit: The background check: an observation is rejected if its innovation exceeds
            this many of its standard deviations.
        max_failed: At each time, up to this many members whose forecast or predicted observations
            are not finite are redrawn from the others' mean and covariance.
        scheme: Your own `Scheme`, in place of one forecast and one analysis.
    """

    def limit(self) -> EnKBF:
        """The ensemble Kalman–Bucy filter that this one approaches as its step shrinks."""
        return EnKBF(**{f.name: getattr(self, f.name) for f in dataclasses.fields(self)})


def classical(members: int) -> EnKF:
    """The paper's Algorithm 3.1: sampled model noise and perturbed observations.

    Args:
        members: The size of the ensemble.

    Returns:
        The filter.

    Example:
        >>> type(jk.classical(10).analysis).__name__
        'PerturbedObs'
    """
    return EnKF(members, PerturbedObs(), SampledNoise())


def modified(members: int) -> EnKF:
    """The paper's Algorithm 3.2, which draws no noise. It needs more members than variables.

    Args:
        members: The size of the ensemble.

    Returns:
        The filter.

    Example:
        >>> type(jk.modified(10).analysis).__name__
        'DEnKF'
    """
    return EnKF(members, DEnKF(), DeterministicNoise())


def mixed(members: int) -> EnKF:
    """The filter of the paper's outlook: sampled model noise and a deterministic analysis.

    Args:
        members: The size of the ensemble.

    Returns:
        The filter.

    Example:
        >>> type(jk.mixed(10).analysis).__name__
        'DEnKF'
    """
    return EnKF(members, DEnKF(), SampledNoise())


def unperturbed(members: int) -> EnKF:
    """The filter of the paper's Remark 4.3: `classical` without perturbed observations.

    Args:
        members: The size of the ensemble.

    Returns:
        The filter.

    Example:
        >>> type(jk.unperturbed(10).analysis).__name__
        'UnperturbedObs'
    """
    return EnKF(members, UnperturbedObs(), SampledNoise())
