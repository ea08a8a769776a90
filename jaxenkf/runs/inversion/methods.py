"""The methods that take in the data a part at a time, each part by a filter's analysis."""

import abc
import dataclasses
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from scipy.special import chdtri

from ...base.checks import check_count, check_type
from ...base.parts import Part
from ...base.types import Flag, Scalar
from ...filters.analyses.kinds import ETKF, Analysis, PerturbedObs
from ...filters.analyses.precision import is_precise
from ...filters.updating import mixed
from ...numerics.ensembles import variance
from .columns import by_columns, is_large
from .rounds import Moved, Round, Score, weighted

_MOST_ROUNDS = 30
_MOST_WEIGHT = 1e4  # beyond it the spread would soon be rounding error
_MOST_TAPERED_DATA = 5000  # a tapered gain factors a matrix of this size squared
_STALLED = 0.99  # of the misfit before


def largest_plausible_misfit(count: int) -> float:
    """What noise alone exceeds once in 10,000 times, and at least a half more than its mean."""
    return max(float(chdtri(count, 1e-4)) / count, 1.5)


class Sizes(NamedTuple):
    members: int
    parameters: int
    data: int
    is_localized: bool


class Method(Part):
    """How `invert` moves an ensemble from one round to the next, and when it stops."""

    steps: eqx.AbstractVar[int | None]
    needs_prior: ClassVar[bool] = False
    gives_posterior: ClassVar[bool] = True

    @abc.abstractmethod
    def update(self, round: Round) -> Moved:
        """The next round's members."""

    @property
    def whitens_locally(self) -> bool:
        return False

    def suited_to(self, sizes: Sizes) -> Self:
        """The method with its defaults chosen, or an error if it cannot solve such a problem."""
        return self

    def is_finished(self, history: Score, members: int, count: int) -> bool:
        """With `steps=None`: whether to stop after these rounds, on `count` data."""
        raise NotImplementedError

    def has_settled(self, history: Score) -> Flag:
        """Whether these rounds were enough for the ensemble to mean what it should."""
        return True


class Tempered(Method):
    """Each round is one analysis, with the noise covariance divided by that round's weight."""

    analysis: eqx.AbstractVar[Analysis | None]

    def __check_init__(self) -> None:
        if self.analysis is not None:
            check_type("analysis", self.analysis, Analysis, "PerturbedObs(), DEnKF() or ETKF()")

    def suited_to(self, sizes: Sizes) -> Self:
        is_large = sizes.is_localized and sizes.data > _MOST_TAPERED_DATA
        default = ETKF() if is_large else PerturbedObs(center=True)
        return dataclasses.replace(self, analysis=self.analysis or default)

    @abc.abstractmethod
    def weight(self, round: Round) -> Scalar: ...

    @property
    def whitens_locally(self) -> bool:
        return self.analysis is not None and self.analysis.whitens_locally

    def update(self, round: Round) -> Moved:
        assert self.analysis is not None
        weight, (members, size) = self.weight(round), round.ensemble.shape
        evidence, noise, taper = weighted(round.evidence, weight), round.noise, round.taper
        if taper is None and is_large(size):  # an analysis is linear in the anomalies
            of_weights = evidence._replace(anomalies=jnp.eye(members) - 1 / members)
            weights, misfit = self.analysis.update(of_weights, noise, None)
            analysed = by_columns(lambda _, x: x + weights @ (x - x[:1]), *[round.ensemble] * 2)
        else:
            increment, misfit = self.analysis.update(evidence, noise, taper)
            analysed = round.ensemble + increment
        none = jnp.zeros((members, 1))  # the parameters' own rounding is judged once, at the end
        precise = is_precise(self.analysis, evidence._replace(anomalies=none), none, misfit, taper)
        mixing = self.analysis.mixing(noise, members)
        return Moved(mixed(mixing, analysed, jnp.array(True)), weight, precise)


class ESMDA(Tempered):
    """The ensemble smoother with multiple data assimilation (Emerick and Reynolds, 2013).

    It takes in the data `steps` times, each time with `steps` times their noise covariance. For a
    linear `forward` and a Gaussian prior, a large ensemble ends as a sample of the posterior.

    Attributes:
        steps: The number of rounds. More follow a nonlinear `forward` better.
        analysis: Any analysis of the filters. By default `PerturbedObs(center=True)`, or `ETKF()`
            if more than 5,000 data are localized.
    """

    steps: int = eqx.field(default=4, static=True)  # pyright: ignore[reportIncompatibleVariableOverride]
    analysis: Analysis | None = None

    def __check_init__(self) -> None:
        check_count("steps", self.steps)

    def weight(self, round: Round) -> Scalar:
        return jnp.asarray(1 / self.steps)


class EKI(Tempered):
    """Ensemble Kalman inversion (Iglesias, Law and Stuart, 2013), which looks for a best fit.

    Its spread says how far the search has come, and is no posterior.

    Attributes:
        steps: The number of rounds. By default it stops at the noise level: when the misfit is 1
            or less, or has stopped falling.
        analysis: Any analysis of the filters, with the default of `ESMDA`.
    """

    steps: int | None = eqx.field(default=None, static=True)
    analysis: Analysis | None = None
    gives_posterior: ClassVar[bool] = False

    def __check_init__(self) -> None:
        if self.steps is not None:
            check_count("steps", self.steps)

    def weight(self, round: Round) -> Scalar:
        """Enough to make the members' misfit or their spread look like noise, and growing."""
        spread = jnp.sum(variance(round.evidence.predicted))
        gentle = 1 / jnp.maximum(jnp.minimum(round.score.member_misfit, spread), 1 / _MOST_WEIGHT)
        return jnp.minimum(jnp.maximum(gentle, 2 * round.score.clock), _MOST_WEIGHT)

    def is_finished(self, history: Score, members: int, count: int) -> bool:
        misfit = np.asarray(history.misfit)
        # The least misfit of real noise is above 1 about half the time, and cannot be improved.
        patience = 1 if misfit[-1] <= largest_plausible_misfit(count) else 3
        best_before = misfit[:-patience].min(initial=np.inf)
        is_stalled = history.clock[-1] >= 1 and misfit[-patience:].min() > _STALLED * best_before
        return bool(misfit[-1] <= 1 or is_stalled or len(misfit) > _MOST_ROUNDS)
