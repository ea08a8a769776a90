"""Searches among known positions, on the host. Distances are in units of the taper's reach."""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

BLOCK = 32  # variables: more share too few of their neighbours, and fewer make poor products
_QUERIES = 2**12  # at a time, since SciPy answers with lists of Python integers
_EDGE = 1 - 1e-12  # a grid has many points at exactly the reach, which rounding would let in

Scaled = Float[np.ndarray, "n space"]
Period = Float[np.ndarray, " space"]
Groups = Int[np.ndarray, "blocks size"]


class Boxes(NamedTuple):
    """The corners of a box around each block."""

    low: Scaled
    high: Scaled


def boxes_of(points: Scaled, blocks: Groups) -> Boxes:
    along = [axis[blocks] for axis in points.T]
    return Boxes(*(np.stack([end(x, axis=1) for x in along], 1) for end in (np.min, np.max)))


def wrapped(points: Scaled, period: Period) -> Scaled:
    length = np.where(np.isfinite(period), period, 1)
    # Twice, since a tiny negative position is first wrapped to the period itself.
    return np.where(np.isfinite(period), points % length % length, points)


def compact_blocks(points: Scaled) -> Groups:
    """The leaves of a k-d tree. A block that is not full repeats its last point."""
    rest, blocks = np.arange(len(points), dtype=np.int32), []
    axes = np.ascontiguousarray((points - points.min(axis=0)).T)
    while len(rest) >= BLOCK:
        size = BLOCK << ((len(rest) // BLOCK).bit_length() - 1)
        rest = _split(axes, rest[None], size)[0] if size < len(rest) else rest
        nodes, rest = rest[None, :size], rest[size:]
        while (size := size // 2) >= BLOCK:
            nodes = _split(axes, nodes, size).reshape(-1, size)
        blocks.append(nodes)
    if len(rest):
        blocks.append(np.pad(rest, (0, BLOCK - len(rest)), mode="edge")[None])
    return _without_stragglers(points, np.sort(np.concatenate(blocks), axis=1))


def _split(axes: Float[np.ndarray, "space n"], nodes: Groups, size: int) -> Groups:
    """Reorder each node, so that its first `size` points lie lowest along its longest axis."""
    along = axes[:, nodes]
    longest = np.ptp(along, axis=2).argmax(axis=0)
    # The other axes break ties, so that a line of a regular grid is cut once.
    keys = along[longest, np.arange(len(nodes))] + 1e-7 * along.sum(axis=0)
    return np.take_along_axis(nodes, np.argpartition(keys, size, axis=1), axis=1)


def _without_stragglers(points: Scaled, blocks: Groups) -> Groups:
    """Break up the few blocks that span a gap, such as a continent between two seas."""
    low, high = boxes_of(points, blocks)
    limit = np.maximum(2, 2 * np.quantile(high - low, 0.9, axis=0, method="lower"))
    is_wide, parts = (high - low > limit).any(axis=1), []
    for block, corner in zip(blocks[is_wide], low[is_wide], strict=True):
        cells = np.unique((points[block] - corner) // limit, axis=0, return_inverse=True)[1].ravel()
        for cell in range(cells.max() + 1):
            part = block[cells == cell]
            parts.append(np.pad(part, (0, BLOCK - len(part)), mode="edge"))
    return np.vstack([blocks[~is_wide], *parts])


def _tree(points: Scaled, period: Period):  # noqa: ANN202  SciPy is slow to import
    from scipy.spatial import KDTree

    return KDTree(points, boxsize=np.where(np.isfinite(period), period, 0))


def near_boxes(
    boxes: Boxes, points: Scaled, period: Period
) -> tuple[Int[np.ndarray, " pairs"], Int[np.ndarray, " pairs"]]:
    """Each pair of a box and a point within reach of it, in order of box."""
    centres, halves = (boxes.low + boxes.high) / 2, (boxes.high - boxes.low) / 2
    tree, radii, pairs = _tree(points, period), 1 + np.linalg.norm(halves, axis=1), []
    for start in range(0, len(centres), _QUERIES):
        some = slice(start, start + _QUERIES)
        lists = tree.query_ball_point(centres[some], radii[some], return_sorted=True)
        box = np.repeat(start + np.arange(len(lists)), [len(found) for found in lists])
        point = np.fromiter(itertools.chain.from_iterable(lists), np.int32, len(box))
        gaps = np.abs(points[point] - centres[box])
        gaps = np.maximum(np.minimum(gaps, period - gaps) - halves[box], 0)
        pairs.append(np.stack([box.astype(np.int32), point])[:, np.sum(gaps**2, axis=1) < _EDGE])
    box, point = np.concatenate(pairs, axis=1)
    return box, point


def share_near(boxes: Boxes, points: Scaled, period: Period) -> float:
    """The share of the points that is within reach of a box, on average over a sample."""
    some = np.random.default_rng(0).permutation(len(boxes.low))[:32]
    shares = []
    for low, high in zip(boxes.low[some], boxes.high[some], strict=True):
        gaps = np.abs(points - (low + high) / 2)
        gaps = np.maximum(np.minimum(gaps, period - gaps) - (high - low) / 2, 0)
        shares.append(np.mean(np.einsum("ij,ij->i", gaps, gaps) < 1))
    return float(np.mean(shares))


def nearest(
    sources: Scaled, targets: Scaled, period: Period
) -> tuple[Int[np.ndarray, "sources width"], Bool[np.ndarray, "sources width"]]:
    """Each source's targets within reach, in order, and which entries are no padding."""
    tree = _tree(targets, period)
    width = max(1, np.max(tree.query_ball_point(sources, 1, return_length=True)))
    found = tree.query(sources, int(width), distance_upper_bound=1)[1]
    indices = np.sort(np.reshape(found, (len(sources), -1)), axis=1)
    is_real = indices < len(targets)
    width = max(1, is_real.sum(axis=1).max())
    return np.where(is_real, indices, 0)[:, :width].astype(np.int32), is_real[:, :width]
