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


def _mean_square(diagnostics: Diagnostics, rejected: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Over the values kept, in units of their expected variance; and how many those are."""
    innovation, variance, _ = diagnostics
    xp = library(innovation)
    kept = ~xp.isnan(innovation) & ~rejected
    squares = xp.where(kept, innovation, 0) ** 2 / xp.where(kept, variance, 1)
    count = kept.sum(axis=(-2, -1))
    return xp.where(count > 0, squares.sum(axis=(-2, -1)) / xp.maximum(count, 1), np.nan), count


def consistency(diagnostics: Diagnostics, rejected: AnyArray) -> AnyArray:
    return _mean_square(diagnostics, rejected)[0]


@np.errstate(all="ignore")
def ailments(diagnostics: Diagnostics, rejected: AnyArray, ok: AnyArray) -> Iterator[str]:
    """A sentence for a filter that is lost, and one for a filter that rejects much."""
    innovation, variance, rejected = map(np.asarray, (*diagnostics[:2], rejected))
    worst, refused = np.zeros(np.shape(ok)), np.zeros(np.shape(ok))
    rows = innovation.shape[-2]
    for start in {0, rows - max(rows // _RECENT, 1)}:
        recent = np.s_[..., start:, :]
        part = Diagnostics(innovation[recent], variance[recent], np.zeros(0))
        value, count = _mean_square(part, rejected[recent])
        is_high = (count >= _FEWEST_VALUES) & (value > _LOST * (1 + 2 / np.sqrt(count)))
        worst = np.maximum(worst, np.where(is_high & ok, value, 0))
        dropped = rejected[recent].sum(axis=(-2, -1))
        is_many = (dropped + count >= _FEWEST_VALUES) | (count == 0)
        refused = np.fmax(refused, np.where(is_many & ok, dropped / (dropped + count), 0))
    if lost := np.count_nonzero(worst):
        yield (
            f"The filter may have lost the truth: its consistency reaches {worst.max():.3g}, where "
            "a healthy one has 1. Add inflation, such as AdaptiveInflation(), localization or "
            "members, or raise a `cov` that is too small. If a few values are far off, set "
            f"`outlier_limit`.{share(lost, worst.size)}"
        )
    if locked := np.count_nonzero(refused > _MUCH_REJECTED):
        yield (
            f"Up to {refused.max():.0%} of the values were rejected, so the filter may be lost and "
            "locked out by its `outlier_limit`. Raise that limit, add inflation, or check the "
            f"observation's `cov`.{share(locked, refused.size)}"
        )
