"""The studies' warnings: reasons not to trust a measured error or rate."""

from collections.abc import Iterator, Mapping
from typing import Protocol

import numpy as np

from ..filters.enkf import DeterministicNoise, Filter
from ..models.model import Model
from ..models.priors import Gaussian

_LEAST_REFINEMENT = 8
_FLOOR_MARGIN = 100
COUPLED = 0.25
"""How much of the variance of two unrelated runs a well-coupled pair may show."""
_UNCOUPLED = 0.7
_CANCELLED = 100  # roundings


def few_members(model: Model, filter: Filter) -> Iterator[str]:
    """An inverse Wishart matrix has a mean from `d + 3` members, and a variance from `d + 5`."""
    inverts = isinstance(filter.model_noise, DeterministicNoise) and model.dynamics.is_noisy
    if inverts and isinstance(model.prior, Gaussian) and filter.members < model.dimension + 5:
        moment = "mean" if filter.members < model.dimension + 3 else "variance"
        yield (
            f"With a Gaussian prior and {filter.members} members, the inverse covariance has heavy "
            f"tails: the error has no finite {moment}, and no error bar holds. A finite variance "
            f"needs at least {model.dimension + 5} members."
        )


def coarse_reference(refinement: int) -> Iterator[str]:
    if refinement < _LEAST_REFINEMENT:
        yield (
            f"The reference is too coarse: only {refinement} times finer than the finest step, "
            f"whose error may be off by {1 / refinement:.0%} or more. Make `reference_step` 16 "
            "times finer than that step."
        )


def small_reference(factor: float) -> Iterator[str]:
    if factor < _LEAST_REFINEMENT:
        yield (
            f"The reference is only {factor:.2g} times the largest ensemble, whose error reads "
            f"about {1 / factor:.0%} high. Raise `reference_members`."
        )


def near_rounding(at: np.ndarray, errors: np.ndarray, floor: float) -> Iterator[str]:
    if (close := errors <= _FLOOR_MARGIN * floor).any():
        yield (
            f"The error at step {listed(at[close])} is near the rounding floor of about "
            f"{floor:.1g}. Use float64, coarser steps, or a state of smaller magnitude."
        )


def diverged(what: str, at: np.ndarray, ok: np.ndarray, references: int = 0) -> Iterator[str]:
    """`references` counts the replicates whose limit diverged, which fails them at every step."""
    if (counts := (~ok).sum(axis=0)).any():
        lost = ", ".join(f"{n} at {what} {x:g}" for x, n in zip(at, counts, strict=True) if n)
        remedies = [
            f"In {references} the reference itself diverged: make `reference_step` smaller."
        ] * bool(references)
        if counts.max() > references:
            remedies.append(
                f"{'For the rest, use' if references else 'Use'} smaller steps or more members."
            )
        yield (
            f"Of {len(ok)} replicates, some diverged: {lost}. Errors are means over the others, "
            f"so they read low. {' '.join(remedies)}"
        )


@np.errstate(all="ignore")
def dominated(what: str, at: np.ndarray, values: np.ndarray, ok: np.ndarray) -> Iterator[str]:
    values = np.abs(np.where(ok, values, 0).astype(float))
    heavy = (values.max(axis=0) > values.sum(axis=0) / 2) & (ok.sum(axis=0) >= 32)
    if heavy.any():
        yield (
            f"At {what} {listed(at[heavy])}, one replicate makes up most of the error: its tails "
            "are heavy, and the error bars too narrow. Use smaller steps or more members."
        )


class _Line(Protocol):
    @property
    def bent(self) -> bool: ...

    def local_cell(self) -> str: ...


def bent(rates: Mapping[str, _Line | None]) -> Iterator[str]:
    lines = [f"{name}: {rate.local_cell()}" for name, rate in rates.items() if rate and rate.bent]
    if lines:
        yield (
            f"The line is bent, so no one slope describes it. The local slopes are, for "
            f"{'; '.join(lines)}. Trust those of the smallest errors, or extend the range."
        )


def lost_in_noise(what: str, at: np.ndarray, lost: np.ndarray) -> Iterator[str]:
    if lost.any():
        yield (
            f"The mean difference is lost in its sampling error at {what} {listed(at[lost])}. So "
            "the weak rate cannot be trusted. Raise `replicates` or leave out the finest levels; "
            "if the mean is zero by symmetry, choose another `quantity` or give a record."
        )


def broken_coupling(steps: np.ndarray, ratios: np.ndarray) -> Iterator[str]:
    """The finest step, which comes first, must be well coupled, and the others at all."""
    broken = ratios > np.where(np.arange(len(steps)) == 0, COUPLED, _UNCOUPLED)
    if broken.any():
        shares = ", ".join(f"{ratio:.2g}" for ratio in ratios[broken])
        yield (
            f"The coupling is broken at step {listed(steps[broken])}, by chaos or by too long a "
            f"step. The two runs part: their difference has {shares} times the variance of one "
            "run, and says little of the step's error. Start from a shorter step (more `substeps`, "
            "or finer `times`), observe more, or shorten the record."
        )


def cancelled_variance(
    what: str, at: np.ndarray, variances: np.ndarray, squares: np.ndarray, epsilon: float
) -> Iterator[str]:
    if (close := variances < _CANCELLED * epsilon * squares).any():
        yield (
            f"The variance is lost to rounding at {what} {listed(at[close])}. The difference is "
            "all but the same in every replicate: read its mean alone, or use float64."
        )


def mixed_members() -> str:
    return (
        "The distance along `members` does not fall, since a rotation mixes a half's members "
        "otherwise than the whole's. Leave out `rotate=True` to measure it."
    )


def split_gaps(rows: int) -> str:
    return (
        f"Missing values cover only part of {rows:,} of the coarsest rows. A merged row is missing "
        "if any part of it is, so coarser levels see less data, and the differences hold that too. "
        "Use fewer `levels`, or a record whose gaps fill whole coarse rows."
    )


def listed(values: np.ndarray) -> str:
    return ", ".join(f"{value:g}" for value in values)
