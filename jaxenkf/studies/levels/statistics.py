"""The size of a difference's expectation, and its variance, from sums over groups of samples.

Both are quadratic in those sums, so the sums' inner products are all that must be kept.
"""

import numpy as np
from jaxtyping import Bool, Float

from ..estimates import Error, Resampled, group_sums, multiplicities

Counts = Float[np.ndarray, " groups"]
Sums = Float[np.ndarray, "groups outputs q"]
Products = Float[np.ndarray, "groups groups"]
Tries = Float[np.ndarray, " 1+resamples"]
"""An estimate, and then what it would have been with other samples."""

_RESOLVED = 2  # standard errors of the squared mean, which are about four of the mean


@np.errstate(all="ignore")
def inner_products(sums: Sums) -> Products:
    """Averaged over outputs and components."""
    flat = sums.reshape(len(sums), -1)
    return flat @ flat.T / flat.shape[1]


@np.errstate(all="ignore")
def variance_between(sums: Sums, counts: Counts) -> Float[np.ndarray, "outputs q"]:
    """The variance of one sample, from how the groups differ. No square is subtracted."""
    sums, counts = sums[counts > 0], counts[counts > 0][:, None, None]
    gaps = sums - counts * sums.sum(axis=0)[None] / counts.sum()
    return np.sum(gaps**2 / counts, axis=0) / np.float64(len(counts) - 1)


def _weights(groups: int) -> Float[np.ndarray, "tries groups"]:
    return np.vstack([np.ones(groups), multiplicities(groups)])


def _form(weights: Float[np.ndarray, "tries groups"], matrix: Products) -> Tries:
    return np.sum(weights @ matrix * weights, axis=1)


@np.errstate(all="ignore")
def squared_mean(products: Products, counts: Counts) -> Tries:
    """Unbiased, since only different groups are multiplied. So it may be negative."""
    weights, apart = _weights(len(counts)), 1 - np.eye(len(counts))
    return _form(weights, products * apart) / _form(weights, np.outer(counts, counts) * apart)


@np.errstate(all="ignore")
def stderr_of(tries: Tries) -> float:
    others = tries[1:][np.isfinite(tries[1:])]
    return float(others.std()) if others.size > 1 else np.inf


def is_lost(squares: Tries) -> bool:
    """Whether a mean cannot be told from zero."""
    return bool(squares[0] < _RESOLVED * stderr_of(squares))


@np.errstate(all="ignore")
def variance(products: Products, counts: Counts, squares: Counts) -> Tries:
    weights = _weights(len(counts))
    total = weights @ counts
    return (weights @ squares - _form(weights, products) / total) / (total - 1)


@np.errstate(all="ignore")
def resampled(
    at: np.ndarray, levels: list[Tries], ok: Bool[np.ndarray, "replicates levels"], *, root: bool
) -> Resampled:
    """With `root`, the levels are squares, and their roots are wanted."""
    tries, stderr = np.stack(levels, axis=1), np.array([stderr_of(level) for level in levels])
    mean = np.maximum(tries[0], 0)
    # A resample that falls below zero must widen the interval, and not drop out of it.
    logs = np.log(np.maximum(tries[1:], stderr[None] / 100))
    if root:
        # The delta method, bent so that it is the root of the square's error at a mean of zero.
        scaled = np.where(stderr > 0, stderr / np.sqrt(4 * mean + stderr), 0)
        mean, stderr, logs = np.sqrt(mean), np.where(np.isinf(stderr), np.inf, scaled), logs / 2
    error = Error(at, mean, stderr, np.log(mean), (~ok).sum(axis=0))
    return Resampled(error, logs, len(group_sums(ok)))
