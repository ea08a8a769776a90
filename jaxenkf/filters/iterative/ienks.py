"""The iterative ensemble Kalman smoother, as the user states it."""

from typing import TYPE_CHECKING

import equinox as eqx
import numpy as np

from ...base.checks import check_count, check_scalar, check_type
from ...base.parts import is_traced
from ...base.types import Numbers
from ...models.model import Model
from ...records.containers import array_field
from ...replicates.footprint import check_memory
from ..analyses.kinds import ETKF, Analysis
from ..enkf import Filter
from ..inflation.finite_size import FiniteSize
from ..inflation.interface import Inflation
from ..localization.gaspari_cohn import GaspariCohn
from ..model_noise import ModelNoise, SampledNoise
from ..schemes import Scheme
from .scheme import Iterated

_ROW_NUMBERS = 6  # that the window keeps of a row, besides its ensemble
_COPIES = 3  # of the window: the old one, the new one, and a pass through it
_SURELY_FITS = 2**26  # bytes; asking the system takes longer than a small row


class IEnKS(Filter):
    """The iterative ensemble Kalman smoother (Bocquet and Sakov, 2014), for strong nonlinearity.

    It goes wherever an `EnKF` goes. For each row it adjusts the ensemble of `lag` rows ago, and
    runs the model again, until the forecast fits. Its rows are the filtering estimates, and
    `smooth` gives the lagged ones. On a linear model it is the `ETKF`.

    Attributes:
        members: The size of the ensemble.
        lag: How many rows back the ensemble is adjusted. Each pass runs through that many.
        iterations: The most passes for one row. A run's `iterations` and `converged` tell how many
            each row took, and whether they were enough.
        inflation: A number that scales the anomalies after each analysis, or `FiniteSize()`.
        rotate: Whether to mix the members at random, keeping their mean and covariance.
        tolerance: It stops when a pass moves the mean by less than this many standard deviations.
        outlier_limit: As for `EnKF`. The first pass decides what is left out.
        localization: It cannot be localized, and refuses anything but `None`.
        max_failed: It cannot replace members, and refuses anything but 0.
    """

    members: int = eqx.field(static=True)
    lag: int = eqx.field(default=1, static=True)
    iterations: int = eqx.field(default=10, static=True)
    inflation: FiniteSize | Numbers = array_field("factor", 1.0)
    rotate: bool = eqx.field(default=False, static=True)
    tolerance: float = eqx.field(default=0.01, kw_only=True, static=True)
    outlier_limit: float | None = eqx.field(default=None, kw_only=True)
    localization: GaspariCohn | None = eqx.field(default=None, kw_only=True)
    max_failed: int = eqx.field(default=0, kw_only=True, static=True)

    def __check_init__(self) -> None:
        check_count("lag", self.lag)
        check_count("iterations", self.iterations)
        check_type("rotate", self.rotate, bool, "True or False")
        if is_traced(self.tolerance):
            raise TypeError("`tolerance` must be a Python number.")
        check_scalar("tolerance", self.tolerance, 0, np.inf, closed=True)
        if not (isinstance(self.inflation, FiniteSize) or _is_one_number(self.inflation)):
            raise ValueError(
                "An `IEnKS` works in the space of its members, where all variables widen alike, so "
                f"`inflation` must be one number or FiniteSize(), not {self.inflation!r:.60}."
            )
        if self.localization is not None:
            raise ValueError(
                "An `IEnKS` takes no `localization`: the flow carries an observation's influence "
                "out of any fixed taper during the lag. Add `members`, or use `EnKF`."
            )
        if self.max_failed:
            raise ValueError(
                "An `IEnKS` takes no `max_failed`: a member redrawn in one pass would spoil the "
                "fit that the next is built on. Give the model `bounds`, or use `EnKF`."
            )

    def check_fits(self, model: Model) -> None:
        blend = self.members * model.dynamics.is_noisy if self.lag > 1 else 0
        numbers = int(self.members) * (model.dimension + int(blend)) + _ROW_NUMBERS
        if (needed := _COPIES * 8 * numbers * (int(self.lag) - 1)) > _SURELY_FITS:
            remedy = "Shorten the `lag`: one longer than the record changes nothing."
            check_memory(needed, f"A `lag` of {self.lag:,}", remedy=remedy)

    if TYPE_CHECKING:  # which would otherwise take these for arguments
        analysis: Analysis = eqx.field(init=False)
        model_noise: ModelNoise = eqx.field(init=False)
        scheme: Scheme = eqx.field(init=False)
    else:

        @property
        def analysis(self) -> ETKF:
            return ETKF(self.rotate)

        @property
        def model_noise(self) -> SampledNoise:
            return SampledNoise()

        @property
        def scheme(self) -> Iterated:
            return Iterated(int(self.lag), int(self.iterations), float(self.tolerance))

    @property
    def is_plain(self) -> bool:
        return False

    @property
    def name(self) -> str:
        return "IEnKS"


def _is_one_number(value: Inflation | Numbers) -> bool:
    return np.isscalar(value) or getattr(value, "shape", None) == ()
