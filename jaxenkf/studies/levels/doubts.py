"""Reasons not to take coupled differences at face value."""

from collections.abc import Iterator

import numpy as np

from ..trust import listed

COUPLED = 0.25
"""How much of the variance of two unrelated runs a well-coupled pair may show."""
_UNCOUPLED = 0.7
_CANCELLED = 100  # roundings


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
