"""What a method sees of a round, and what is remembered of it."""

from typing import NamedTuple

import jax.numpy as jnp

from ...base.types import AnyArray, Flag, Index, Scalar, Vector
from ...filters.analyses.evidence import Evidence
from ...filters.localization.taper import Taper
from ...numerics.covariance import Whitening
from ...numerics.draws import Noise
from ...numerics.ensembles import Members


class Score(NamedTuple):
    """One round in a few numbers, or a stack of rounds. Misfits are means over the data.

    Attributes:
        misfit: The squared whitened residual of the mean prediction.
        member_misfit: The mean of each member's own.
        stderr: The standard error of that mean.
        clock: The sum of the weights that the data have had so far, or the sampler's time.
        replaced: How many members failed.
        clipped: How many values were put back inside the bounds.
        precise: Whether the update that led here kept its digits.
    """

    misfit: AnyArray
    member_misfit: AnyArray
    stderr: AnyArray
    clock: AnyArray
    replaced: AnyArray
    clipped: AnyArray
    precise: AnyArray


class Record(NamedTuple):
    """The last ensemble that was run, flat, with the scores so far and what simulators raised."""

    ensemble: AnyArray
    predicted: AnyArray
    history: Score
    notes: tuple[str, ...] = ()

    @property
    def number(self) -> int:
        """Round 0 is the prior's."""
        return len(self.history.misfit) - 1


class Round(NamedTuple):
    """All that an update needs. `prior` holds its mean and whitening, for a method that asks."""

    evidence: Evidence
    ensemble: Members
    score: Score
    noise: Noise
    taper: Taper | None
    prior: tuple[Vector, Whitening] | None


class Moved(NamedTuple):
    """An updated ensemble, how far the clock has gone on, and whether rounding stayed small."""

    ensemble: Members
    step: Scalar
    precise: Flag


class Checks(NamedTuple):
    """What the warnings are made from. `stuck` counts parameters with all members on a bound."""

    settled: Flag
    precise: Flag
    stuck: Index


def weighted(evidence: Evidence, weight: Scalar | float) -> Evidence:
    """The same data, with their noise covariance divided by `weight`."""
    scale = jnp.sqrt(weight)
    return evidence._replace(
        predicted=scale * evidence.predicted, innovation=scale * evidence.innovation
    )
