"""A filter is a choice of parts."""

import dataclasses
from typing import Any

import equinox as eqx

from ..base.checks import check_count, check_scalar, check_type
from ..base.parts import Part, is_literally, is_traced, ranged_field
from .analyses.kinds import Analysis, DEnKF, PerturbedObs, UnperturbedObs
from .inflation.relaxation import Relaxation
from .localization.gaspari_cohn import GaspariCohn
from .model_noise import DeterministicNoise, ModelNoise, SampledNoise


class Filter(Part):
    """What `EnKF` and `EnKBF` share."""

    members: int = eqx.field(static=True)
    analysis: Analysis = PerturbedObs()
    model_noise: ModelNoise = SampledNoise()
    inflation: Any = ranged_field("factor", 1.0)
    localization: GaspariCohn | None = None

    def __check_init__(self) -> None:
        check_count("members", self.members, 2)
        check_type("analysis", self.analysis, Analysis, "PerturbedObs(), DEnKF() or ETKF()")
        check_type("model_noise", self.model_noise, ModelNoise, "SampledNoise()")
        if not isinstance(self.inflation, Relaxation):
            check_scalar("inflation", self.inflation)
        if self.localization is not None:
            check_type("localization", self.localization, GaspariCohn, "GaspariCohn(...) or None")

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


class EnKBF(Filter):
    """An ensemble Kalman–Bucy filter, the limit of the `EnKF` with the same parts.

    `assimilate` runs it by Euler–Maruyama, on an `SDE` observed through `Increments`.
    """

    def __check_init__(self) -> None:
        if reason := self.analysis.why_no_limit():
            raise ValueError(f"This filter has no continuous limit: {reason}. Leave that out.")
        inflation = self.inflation
        if not (isinstance(inflation, Relaxation) or is_traced(inflation) or inflation == 1):
            raise ValueError(
                f"This filter has no continuous limit: `inflation={inflation}` at every step grows "
                "without bound as the steps shrink. Use RTPS or RTPP, which have one."
            )


class EnKF(Filter):
    """An ensemble Kalman filter.

    Attributes:
        members: The size of the ensemble.
        analysis: `PerturbedObs()`, `DEnKF()`, `ETKF()`, `EAKF()`, or your own `Analysis`.
        model_noise: `SampledNoise()` or `DeterministicNoise()`.
        inflation: A number that scales the anomalies after each analysis, `RTPS` or `RTPP`.
            A row with no data is not inflated.
        localization: `GaspariCohn(...)` or `None`.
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
