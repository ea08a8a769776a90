"""The real run: fresh samples of each term, until their variance is within its budget."""

import dataclasses
from typing import NamedTuple

import numpy as np

from ..statistics import is_lost
from .pilot import Pilot
from .plan import Allocation, Survey, Term, allocate
from .sampler import Outputs, Sampled, Sampler

_ROUNDS = 4
_OVERRUN = 1.2  # of the budget, beyond which the pilot has misjudged a variance
_FEW = 16  # samples, below which the pilot's help to estimate a variance


class Sum(NamedTuple):
    """An estimate, its variance, and the terms that were sampled for it."""

    value: Outputs
    variance: Outputs
    allocation: Allocation
    doubts: tuple[str, ...]
    survey: Survey


def _variances(term: Term, sampled: Sampled, pilot: Sampled) -> Outputs:
    """For one member. A sample's falls as its size grows, so different sizes may be pooled."""
    own = sampled.variances(sampled.terms)
    if sampled.count >= _FEW:
        return own
    theirs = pilot.variances(pilot.terms if term.paired else pilot.values)
    weights = len(sampled.counts) - 1, len(pilot.counts) - 1
    return np.average([own, theirs], axis=0, weights=weights)


def _top_up(
    sampler: Sampler, stage: str, allocation: Allocation, found: dict[int, Sampled]
) -> Term | None:
    """Add the samples that are missing. Stop at a term of which one breaks down, and give it."""
    for level, paired, members, samples, _ in allocation.terms:
        earlier = found.get(level)
        if (missing := samples - (earlier.count if earlier else 0)) > 0:
            found[level] = sampler.level(stage, level, paired, members, missing).pooled(earlier)
            if not found[level].ok:
                return allocation.terms[level - allocation.terms[0].level]
    return None


def _corrected(survey: Survey, found: dict[int, Sampled]) -> Survey:
    """By the finest difference that was sampled well, with ensembles larger than the pilot's."""
    for level in sorted(found)[:0:-1]:
        sampled, squares = found[level], found[level].squared_mean()
        if sampled.count >= _FEW / 2 and sampled.members > survey.members and not is_lost(squares):
            variances = [each.variance(each.values) for each in found.values()]
            weights = [len(each.counts) - 1 for each in found.values()]
            return survey.corrected(
                level, squares[0] ** 0.5, np.average(variances, weights=weights)
            )
    return survey


def _total(
    survey: Survey, allocation: Allocation, found: dict[int, Sampled], variances: np.ndarray
) -> Sum:
    terms = tuple(term._replace(samples=found[term.level].count) for term in allocation.terms)
    members = np.array([term.members * term.samples for term in terms], float)
    return Sum(
        np.sum([sampled.mean for sampled in found.values()], axis=0),
        np.sum(variances / members[:, None, None], axis=0),
        allocation._replace(terms=terms),
        found[terms[-1].level].measured.doubts(),
        _corrected(survey, found),
    )


def summed(sampler: Sampler, pilot: Pilot, rmse: float, lowest: int = 0) -> Sum:
    """A sample that broke down is never left out: the whole sum starts again on a finer level."""
    survey = pilot.survey()
    survey = dataclasses.replace(survey, lowest=max(lowest, survey.lowest))
    allocation, found, attempt = allocate(survey, rmse, sampler.cost), {}, 1
    while True:
        if broken := _top_up(sampler, f"round-{attempt}-from-{lowest}", allocation, found):
            if (finer := broken.level + (not broken.paired)) > survey.finest:
                raise pilot.breakdown(found[broken.level], broken.level)
            return summed(sampler, pilot, rmse, finer)
        variances = np.array(
            [_variances(t, found[t.level], pilot.levels[t.level]) for t in allocation.terms]
        )
        total = _total(survey, allocation, found, variances)
        if attempt == _ROUNDS or total.variance[1:].mean() <= _OVERRUN * allocation.budget:
            return total
        allocation, attempt = allocation.recounted(variances[:, 1:].mean(axis=(1, 2))), attempt + 1
