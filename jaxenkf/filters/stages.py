"""The values that pass from one stage of a cycle to the next."""

from typing import NamedTuple

from jaxtyping import Array, Bool

from ..base.errors import Code
from ..base.types import AnyArray, PyTree, Vector
from ..models.observations import Predicted, Values
from ..numerics.draws import Noise
from ..numerics.ensembles import Members, Weights
from ..records.times import Interval
from .analyses.interface import Evidence
from .localization.taper import Taper

Notes = dict[str, Array]
"""Extra outputs of each analysis time, by name, such as `"clipped"`."""


class Row(NamedTuple):
    """The inputs of one analysis time (one row of the record), or a stack of them.

    Attributes:
        interval: The forecast interval that ends at this time, and the `inputs` there.
        values: What was observed, `(p,)`, with NaN for what was not.
        number: Its index since the prior's time, which selects its random draws.
        noise: Those draws. They are the same however often they are asked for.
    """

    interval: Interval
    values: Array
    number: Array
    noise: Noise = None  # pyright: ignore[reportAssignmentType]  # a stack holds none yet


class Forecast(NamedTuple):
    """The forecast (background) ensemble at an analysis time.

    Attributes:
        ensemble: `(members, d)`.
        predicted: The observation operator `g` of each member, `(members, p)`.
        seen: The ensemble whose anomalies are regressed on `predicted`. It is `ensemble`, except in
            a continuous limit, where it is the one at the interval's start.
    """

    ensemble: Members
    predicted: Predicted
    seen: Members
    code: Code
    notes: Notes


class Diagnostics(NamedTuple):
    """Innovation statistics at each analysis time. For `Increments`, those of the increment.

    Attributes:
        innovation: The observation minus the forecast's mean prediction; NaN if missing.
        innovation_variance: Its expected variance, the diagonal of `H P Hᵀ + R`.
        log_likelihood: Of this time's observations, given the earlier ones.
    """

    innovation: AnyArray
    innovation_variance: AnyArray
    log_likelihood: AnyArray


class Weighed(NamedTuple):
    """The forecast ensemble, with its whitened innovation and observation anomalies.

    Attributes:
        forecast: The forecast ensemble.
        row: The observations.
        evidence: The innovation and the anomalies, whitened by the observation noise R.
        observed: `(p,)`: which observations are used, being neither missing nor rejected.
        taper: The row's localization, or `None`.
        expected: The ensemble mean of the predicted observations, `(p,)`.
        diagnostics: The innovation statistics. Their log-likelihood still lacks the `misfit`.
    """

    forecast: Forecast
    row: Row
    evidence: Evidence
    observed: Bool[Array, " p"]
    taper: Taper | None
    expected: Values
    diagnostics: Diagnostics
    code: Code
    notes: Notes

    @property
    def has_data(self) -> Bool[Array, ""]:
        return self.observed.any()


class Step(NamedTuple):
    """Every stage of one cycle. Under `jit`, those that the caller ignores are not computed.

    Attributes:
        weighed: The input of the analysis, after any prior inflation.
        analysed: The ensemble after the analysis.
        inflated: After posterior inflation.
        ensemble: After bounds and the random rotation: the cycle's result.
        memory: The inflation's or scheme's state for the next cycle.
        mean: The mean of `ensemble`. `Cycle.step` fills it in.
        variance: Likewise.
    """

    weighed: Weighed
    analysed: Members
    inflated: Members
    ensemble: Members
    memory: PyTree
    diagnostics: Diagnostics
    code: Code
    notes: Notes
    mean: Vector = None  # pyright: ignore[reportAssignmentType]
    variance: Vector = None  # pyright: ignore[reportAssignmentType]

    @property
    def _weighted(self) -> tuple[Members, Weights | None]:
        """The members that `mean` is taken over, with their weights if they are particles."""
        weights = self.weighed.notes.get("weights")
        return (self.ensemble, None) if weights is None else (self.analysed, weights)
