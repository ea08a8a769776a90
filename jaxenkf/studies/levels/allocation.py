"""How many samples of what size each level needs, and what a single filter would cost instead.

Costs are member-steps. Variances are for one member: a sample's, times its size.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

ByLevel = Float[np.ndarray, " levels"]

# Shares of the wanted RMSE.
STEP_SHARE, MOST_STEP_SHARE, _SIZE_SHARE = 0.5, 0.8, 0.25
_AIM = 0.94  # a little short, since the pilot's figures have errors of their own

_GROWTH = 8  # from one ensemble size to the next: each size is compiled, so there are few
_FEWEST_SAMPLES = 2


@dataclasses.dataclass(frozen=True)
class PilotSurvey:
    """What the pilot found, from level 0 to its finest. Below `first`, some run diverged.

    Attributes:
        work: The steps that one member takes.
        variance: Of the filter's value.
        gap: The size of the expected difference from the next coarser level.
        gap_variance: Of that difference.
        first: The coarsest level that was measured.
        lowest: The coarsest level on which a sum may start.
        order: The bias falls as the step to this power.
        members: The smallest ensemble.
        size_constant: The bias of an ensemble, times its size.
        any_step: Whether a single filter may take a step that lies between two levels.
    """

    work: ByLevel
    variance: ByLevel
    gap: ByLevel
    gap_variance: ByLevel
    first: int
    lowest: int
    order: float
    members: int
    size_constant: float
    any_step: bool

    @property
    def finest(self) -> int:
        return len(self.work) - 1

    def _finest_gaps(self) -> ByLevel:
        """What each of the last two gaps implies for the last."""
        levels = np.arange(max(self.first + 1, self.finest - 1), self.finest + 1)
        return self.gap[levels] * 2.0 ** (self.order * (levels - self.finest))

    def step_bias(self, level: int) -> float:
        """One gap may be small by chance, so what lies beyond the pilot is judged by two."""
        return float(self._finest_gaps().max() + self.gap[level + 1 :].sum())

    def level_for(self, rmse: float) -> int:
        """The coarsest level whose bias is small enough, or else the finest."""
        levels = range(self.lowest, self.finest)
        return next((n for n in levels if self.step_bias(n) <= STEP_SHARE * rmse), self.finest)

    def extended(self, finest: int) -> "PilotSurvey":
        """A guess at finer levels, by which to refuse or announce before they are sampled."""
        halvings = np.arange(1.0, finest - self.finest + 1)
        before, last = self.gap_variance[-2:]
        decay = np.clip(last / before, 1 / 4, 1 / 2) if before > 0 else 1 / 2
        gap = self.step_bias(self.finest)
        return dataclasses.replace(
            self,
            work=np.append(self.work, self.work[-1] * 2**halvings),
            variance=np.append(self.variance, self.variance[-1] * 1**halvings),
            gap=np.append(self.gap, gap * 2 ** (-self.order * halvings)),
            gap_variance=np.append(self.gap_variance, last * decay**halvings),
        )

    def corrected(self, level: int, gap: float, variance: float) -> "PilotSurvey":
        """With one gap and the variance from larger ensembles: the pilot's read high."""
        gaps = gap * 2.0 ** (self.order * (level - np.arange(self.finest + 1)))
        return dataclasses.replace(self, gap=gaps, variance=np.full_like(gaps, variance))

    def plain_cost(self, rmse: float) -> float:
        """The least that one filter costs, over its steps and sizes, to reach `rmse`."""
        top = 2.0**self.finest
        if self.any_step:
            refinements = np.unique(np.ceil(np.geomspace(2.0**self.lowest, 8 * top, 512)))
        else:
            refinements = 2.0 ** np.arange(self.lowest, self.finest + 1)
        bias = self._finest_gaps().mean() * (top / refinements) ** self.order
        room, variance = rmse**2 - bias**2, self.variance[max(self.first, self.finest - 2) :].mean()
        refinements, room = refinements[room > 0], room[room > 0]
        # The root of variance / M + (size_constant / M)² = room.
        members = (variance + np.sqrt(variance**2 + 4 * room * self.size_constant**2)) / (2 * room)
        costs = np.maximum(np.ceil(members), 2) * refinements * self.work[-1] / top
        return float(costs.min(initial=np.inf))


class Term(NamedTuple):
    """Samples of the filter on a level or, if `paired`, of its difference from the one below."""

    level: int
    paired: bool
    members: int
    samples: int
    work: float


class Allocation(NamedTuple):
    """The terms of a sum, coarsest first, and the variance that the biases leave for it."""

    terms: tuple[Term, ...]
    step_bias: float
    size_bias: float
    budget: float

    @property
    def cost(self) -> float:
        return sum(term.work * term.members * term.samples for term in self.terms)

    def recounted(self, variances: ByLevel) -> "Allocation":
        """The same sum, with as many samples as these variances call for."""
        works, sizes = np.array([(term.work, term.members) for term in self.terms]).T
        pairs = zip(self.terms, _counts(variances, works, sizes, self.budget), strict=True)
        return self._replace(terms=tuple(term._replace(samples=count) for term, count in pairs))


def _members_needed(variances: ByLevel, works: ByLevel, budget: float) -> ByLevel:
    """The cheapest total on each level for which the variances add up to `budget` (Giles, 2008)."""
    return np.sqrt(variances / works) * np.sum(np.sqrt(variances * works)) / budget


def _sizes(
    constants: ByLevel, needed: ByLevel, works: ByLevel, smallest: int, most_bias: float
) -> ByLevel:
    """Grow the ensembles that take off the most bias for the least added cost."""
    sizes = np.full(len(constants), float(smallest))
    while np.sum(constants / sizes) > most_bias:
        now, grown = (np.maximum(needed, _FEWEST_SAMPLES * m) for m in (sizes, _GROWTH * sizes))
        price = (grown - now) * works + np.sum(now * works) / 100
        sizes[np.argmax(constants / sizes / price)] *= _GROWTH
    return sizes


def _counts(variances: ByLevel, works: ByLevel, sizes: ByLevel, budget: float) -> list[int]:
    """Round up from the finest level, and pass on to the coarser what that saves."""
    counts: list[int] = []
    for last in reversed(range(len(sizes))):
        needed = _members_needed(variances[: last + 1], works[: last + 1], budget)[-1]
        counts.insert(0, max(_FEWEST_SAMPLES, math.ceil(needed / sizes[last])))
        budget = max(budget - variances[last] / (counts[0] * sizes[last]), budget / 1000)
    return counts


def _allocate(survey: PilotSurvey, base: int, top: int, rmse: float) -> Allocation:
    finer = np.arange(base + 1, top + 1)
    variances = np.append(survey.variance[base], survey.gap_variance[finer])
    works = np.append(survey.work[base], survey.work[finer] + survey.work[finer - 1])
    # A difference's bias is as much below the filter's as its standard deviation is.
    shares = np.sqrt(variances / variances[0]) if variances[0] > 0 else np.ones(len(works))
    constants, step_bias = survey.size_constant * np.minimum(shares, 1), survey.step_bias(top)
    room = (_AIM * rmse) ** 2 - step_bias**2
    needed = _members_needed(variances, works, room)
    sizes = _sizes(constants, needed, works, survey.members, _SIZE_SHARE * rmse)
    size_bias = float(np.sum(constants / sizes))
    terms = [Term(base + n, n > 0, int(sizes[n]), 0, works[n]) for n in range(len(sizes))]
    return Allocation(tuple(terms), step_bias, size_bias, room - size_bias**2).recounted(variances)


def allocate(survey: PilotSurvey, rmse: float, spent: float) -> Allocation:
    """The cheapest sum, or the plain filter if no sum beats it once `spent` is added.

    A sum starts where it is cheapest, which is above any level whose coupling is broken.
    """
    top = survey.level_for(rmse)
    choices = [_allocate(survey, base, top, rmse) for base in range(survey.lowest, top + 1)]
    best = min(choices, key=lambda choice: choice.cost)
    return best if best.cost + spent < survey.plain_cost(rmse) else choices[-1]
