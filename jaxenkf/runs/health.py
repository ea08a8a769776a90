"""What a run's innovations say of it, with no truth to compare with."""

from collections.abc import Iterator

import numpy as np

from ..base.faults import share
from ..base.types import AnyArray
from ..filters.stages import Diagnostics
from ..records.leaves import library

_LOST = 3.0  # the published set-ups stay below 2 while they keep track
_FEWEST_VALUES = 20
_MUCH_REJECTED = 0.2
_RECENT = 4  # the last quarter of a record shows a filter that was lost late


@np.errstate(all="ignore")  # a run that broke down may hold anything
def _mean_square(
    innovation: AnyArray, variance: AnyArray, rejected: AnyArray
) -> tuple[AnyArray, AnyArray]:
    """Over the values kept, in units of their expected variance; and how many those are."""
    xp = library(innovation)
    kept = ~xp.isnan(innovation) & ~rejected
    squares = xp.where(kept, innovation, 0) ** 2 / xp.where(kept, variance, 1)
    count = kept.sum(axis=(-2, -1))
    return xp.where(count > 0, squares.sum(axis=(-2, -1)) / xp.maximum(count, 1), np.nan), count


def consistency(diagnostics: Diagnostics, rejected: AnyArray) -> AnyArray:
    return _mean_square(diagnostics.innovation, diagnostics.innovation_variance, rejected)[0]


@np.errstate(all="ignore")
def _worst(diagnostics: Diagnostics, rejected: AnyArray) -> tuple[np.ndarray, np.ndarray]:
    """Each run's consistency if it is clearly too high, and its share of rejected values."""
    innovation, variance, rejected = map(np.asarray, (*diagnostics[:2], rejected))
    highest = refused = np.zeros(innovation.shape[:-2])
    rows = innovation.shape[-2]
    for start in {0, rows - max(rows // _RECENT, 1)}:
        recent = np.s_[..., start:, :]
        value, count = _mean_square(innovation[recent], variance[recent], rejected[recent])
        is_high = (count >= _FEWEST_VALUES) & (value > _LOST * (1 + 2 / np.sqrt(count)))
        highest = np.maximum(highest, np.where(is_high, value, 0))
        dropped = rejected[recent].sum(axis=(-2, -1))
        is_many = (dropped + count >= _FEWEST_VALUES) | ((count == 0) & (dropped > 1))
        refused = np.maximum(refused, np.where(is_many, dropped / (dropped + count), 0))
    return highest, refused


def ailments(diagnostics: Diagnostics, rejected: AnyArray, ok: AnyArray) -> Iterator[str]:
    """A sentence for a filter that is lost, and one for a filter that rejects much."""
    highest, refused = (np.where(ok, values, 0) for values in _worst(diagnostics, rejected))
    if lost := np.count_nonzero(highest):
        yield (
            f"The filter may have lost the truth: its consistency reaches {highest.max():.3g}, "
            "where a healthy one has 1. Add inflation, such as AdaptiveInflation(), localization "
            "or members, or raise a `cov` that is too small. If a few values are far off, set "
            f"`outlier_limit`.{share(lost, highest.size)}"
        )
    if locked := np.count_nonzero(refused > _MUCH_REJECTED):
        yield (
            f"Up to {refused.max():.0%} of the values were rejected, so the filter may be lost and "
            "locked out by its `outlier_limit`. Raise that limit, add inflation, or check the "
            f"observation's `cov`.{share(locked, refused.size)}"
        )
