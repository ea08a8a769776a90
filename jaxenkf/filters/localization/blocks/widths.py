"""The few widths of tile for which a program is compiled, so that padding costs little."""

import math

import numpy as np

from .tiles import Sizes

_MOST_WIDTHS = 3
_OVERHEAD = 16  # what a block costs whatever its width, in observations
_WORTH_COMPILING = 0.1, 2000  # a share of the work, and an amount in observations of all blocks
_STEP = 4


def tile_widths(sizes: Sizes, members: int, *, few: bool) -> list[float]:
    """Increasing widths, the last of which holds any block.

    Zero stands for blocks with no observation, and infinity for those that need several tiles.
    """
    widest = max(8 * members, 128)
    if sizes.counts is None:
        widths = _for_unknown(sizes, members, widest, few)
    else:
        widths = _for_known(np.array(sizes.counts), widest, 1 if few else _MOST_WIDTHS)
    may_be_empty = sizes.counts is None or sizes.counts[0] == 0
    overflows = sizes.most > max(widths, default=0)
    return [0] * may_be_empty + sorted(widths) + [math.inf] * overflows


def _for_unknown(sizes: Sizes, members: int, widest: int, few: bool) -> set[int]:
    """A usual block; a crowded one; and what is too narrow for a formed `G` to pay."""
    widths = {_rounded(1.4 * sizes.usual)} if few else {sizes.usual, _rounded(1.4 * sizes.usual)}
    if 4 * members > 2 * max(widths):
        widths.add(4 * members)
    return {min(width, sizes.most) for width in widths if min(width, sizes.most) <= widest}


def _for_known(counts: np.ndarray, widest: int, most: int) -> set[int]:
    counts = counts[(counts > 0) & (counts <= widest)]
    if not len(counts):
        return set()
    widths = {int(counts[-1])}

    def work(widths: set[int]) -> int:
        ordered = np.array(sorted(widths))
        return int(np.sum(ordered[np.searchsorted(ordered, counts)] + _OVERHEAD))

    while len(widths) < most:
        more = min(({x, *widths} for x in range(_STEP, max(widths) + _STEP, _STEP)), key=work)
        share, amount = _WORTH_COMPILING
        if work(widths) - work(more) < max(share * work(widths), amount):
            break
        widths = more
    return widths


def _rounded(width: float) -> int:
    return _STEP * math.ceil(width / _STEP)
