"""The values that pass from one stage of a cycle to the next."""

from typing import NamedTuple

from jaxtyping import Array, Bool

from ..base.errors import Code
from ..base.types import AnyArray, Crossing, PyTree, Vector
from ..models.observations import Predicted, Values
from ..numerics.draws import Noise
from ..numerics.ensembles import Members
from ..records.times import Interval
from .analyses.interface import Evidence
from .localization.taper import Taper

Notes = dict[str, Array]
"""What a run keeps of each row beside its moments, by name, such as `"clipped"`."""


class Row(NamedTuple):
    """All that one row of a record brings, or a stack of them.

    Attributes:
        interval: The time that it covers, and the `inputs` there.
        values: What was observed, `(p,)`, with NaN for what was not.
        number: Its place since the prior, which addresses its random draws.
        noise: Those draws. They are the same however often they are asked for.
    """

    interval: Interval
    values: Crossing
    number: Crossing
    noise: Noise = None  # pyright: ignore[reportAssignmentType]  # a stack holds none yet


class Forecast(NamedTuple):
    """An ensemble at a row's time, before that row is taken in.

    Attributes:
        ensemble: `(members, d)`.
        predicted: Each member's `g`, `(members, p)`.
        seen: The ensemble whose anomalies go with `predicted`. Only for a continuous limit is it
            another: the one at the row's start.
    """

    ensemble: Members
    predicted: Predicted
    seen: Members
    code: Code
    notes: Notes


class Diagnostics(NamedTuple):
    """What each row says of the filter. For `Increments` it is said of the increment itself.

    Attributes:
        innovation: The observation less the forecast's mean prediction; NaN where it is missing.
        innovation_variance: The variance that the filter expects of the innovation.
        log_likelihood: Of the row, given those before it.
    """

    innovation: AnyArray
    innovation_variance: AnyArray
    log_likelihood: AnyArray


class Weighed(NamedTuple):
    """A forecast beside its row.

    Attributes:
        forecast: What was weighed.
        row: What it was weighed against.
        evidence: The row in the units of an analysis.
        observed: `(p,)`: which values count, being neither missing nor rejected.
        taper: The row's localization, or `None`.
        expected: The mean prediction of the row, `(p,)`.
        diagnostics: With only the constant part of the log-likelihood.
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
    """All that a cycle computes. JAX leaves out what the caller does not use.

    Attributes:
        weighed: What the analysis was given, after any inflation before it.
        analysed: The ensemble after the analysis.
        inflated: After the inflation that follows it.
        ensemble: After bounds and mixing: the row's result.
        memory: For the next row.
        mean: Of `ensemble`, once the cycle has finished the step.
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
