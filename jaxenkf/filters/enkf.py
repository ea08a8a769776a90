"""A filter is a choice of parts."""

import dataclasses

import equinox as eqx

from ..base.checks import check_count, check_scalar, check_type
from ..base.parts import Part, is_literally, is_traced
from ..base.types import Numbers
from ..models.model import Model
from ..records.containers import array_field, with_labels
from .analyses.kinds import Analysis, DEnKF, PerturbedObs, UnperturbedObs
from .inflation.interface import FixedFactor, Inflation, check_inflation
from .localization.gaspari_cohn import GaspariCohn
from .model_noise import DeterministicNoise, ModelNoise, SampledNoise
from .schemes import OnePass, Scheme


class Filter(Part):
    """The parts that a cycle reads. A filter may hold them as fields or work them out."""

    members: eqx.AbstractVar[int]
    analysis: eqx.AbstractVar[Analysis]
    model_noise: eqx.AbstractVar[ModelNoise]
    inflation: eqx.AbstractVar[Inflation | Numbers]
    localization: eqx.AbstractVar[GaspariCohn | None]
    outlier_limit: eqx.AbstractVar[float | None]
    max_failed: eqx.AbstractVar[int]
    scheme: eqx.AbstractVar[Scheme]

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
    inflation: Inflation | Numbers = array_field("factor", 1.0)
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
            `RTPS(alpha)`, `RTPP(alpha)` or your own `Inflation`. A variable that no observation of
            a row reaches is not inflated in that row.
        localization: `GaspariCohn(...)` or `None`.
        outlier_limit: A value further from its prediction than this many standard deviations of
            the innovation is left out.
        max_failed: In each row, up to this many members whose forecast or prediction is not finite
            are redrawn from the others' mean and covariance.
        scheme: Your own `Scheme`, in place of one forecast and one analysis.
    """

    def limit(self) -> EnKBF:
        """The ensemble Kalman–Bucy filter that this one approaches as its step shrinks."""
        return EnKBF(**{f.name: getattr(self, f.name) for f in dataclasses.fields(self)})


def classical(members: int) -> EnKF:
    """The paper's Algorithm 3.1: sampled model noise and perturbed observations."""
    return EnKF(members, PerturbedObs(), SampledNoise())


def modified(members: int) -> EnKF:
    """The paper's Algorithm 3.2, which draws no noise. It needs more members than variables."""
    return EnKF(members, DEnKF(), DeterministicNoise())


def mixed(members: int) -> EnKF:
    """The filter of the paper's outlook: sampled model noise and a deterministic analysis."""
    return EnKF(members, DEnKF(), SampledNoise())


def unperturbed(members: int) -> EnKF:
    """The filter of the paper's Remark 4.3: `classical` without perturbed observations."""
    return EnKF(members, UnperturbedObs(), SampledNoise())
