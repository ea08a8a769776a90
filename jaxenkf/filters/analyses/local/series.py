"""`G^(−1/2) a` and `G⁻¹ a` from products with `G` alone, by one Chebyshev recurrence.

Let the eigenvalues of `G` lie from 1 to `κ`, and `ρ = (√κ − 1) / (√κ + 1)`. After `m` terms the
series of `1 / x` is off by at most `2 ρ^m`. So is that of `x^(−1/2)`, which is an average of
`(1 + s) / (x + s)` over `s > 0`. The count of terms follows from that, and from a bound on `κ`.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ....base.types import AnyArray, Index, PyTree, Scalar
from ...localization.blocks.loops import repeat

MOST = 1000.0
"""The largest eigenvalue of `G − I` for which a series still beats a factorization."""

_STEPS_AT_ONCE = 8  # of a derivative; enough for a filter that follows its data
_SINGLE = float(np.finfo(np.float32).eps) / 2

Vectors: TypeAlias = Float[Array, "*shape"]
Terms: TypeAlias = tuple[Vectors, Vectors, Vectors, Vectors]
"""The last two polynomials' vectors, and the two sums."""


class Ladder(NamedTuple):
    """Series for ever wider spectra. A step takes two terms, of polynomials of the second kind.

    Attributes:
        tops: The largest eigenvalue of `G − I` that each series covers.
        steps: How many steps it takes.
        heads: After so many, the terms are so small that float32 holds them to the tolerance.
        starts: Its first row in `rows`.
        rows: Coefficients, by step, term and function. The last row is zero.
    """

    tops: Float[AnyArray, " series"]
    steps: Int[AnyArray, " series"]
    heads: Int[AnyArray, " series"]
    starts: Int[AnyArray, " series"]
    rows: Float[AnyArray, "rows 2 2"]


def _top(terms: int, tolerance: float) -> float:
    """The mean's error is `κ` times that of `G⁻¹`, for an innovation of the expected size."""
    low, high = 0.0, 1.0
    for _ in range(60):
        rate = (low + high) / 2
        fits = 2 * rate**terms * ((1 + rate) / (1 - rate)) ** 2 <= tolerance
        low, high = (rate, high) if fits else (low, rate)
    return ((1 + low) / (1 - low)) ** 2 - 1


def _coefficients(terms: int, top: float) -> Float[np.ndarray, "terms 2"]:
    """Of `x^(−1/2) − 1` and of `1 / x`."""
    count = 4 * terms
    values = 1 + top * np.cos(np.pi * np.arange(2 * count) / (2 * count)) ** 2
    first = np.fft.rfft([values**-0.5 - 1, 1 / values]).real.T[:terms] / count
    # The constant makes both exact at 1, so that weak observations keep their relative accuracy.
    first[0] = 2 * (np.array([0, 1]) - (-1.0) ** np.arange(1, terms) @ first[1:])
    return (first - np.pad(first[2:], ((0, 2), (0, 0)))) / 2


def _head(coefficients: Float[np.ndarray, "terms 2"], tolerance: float) -> int:
    """A vector of degree `k` is `k + 1` long at most, and an error grows by 1 with each degree."""
    sizes = np.abs(coefficients).max(axis=1) * np.arange(1, len(coefficients) + 1)
    errors = _SINGLE * np.cumsum(np.cumsum(sizes[::-1]))[::-1]
    return int(np.sum(errors[1::2] > tolerance))


@functools.cache
def ladder(tolerance: float, most: float) -> Ladder:
    steps, tops = [1], [_top(3, tolerance)]
    while tops[-1] < most:
        steps.append(max(steps[-1] + 1, math.floor(1.1 * steps[-1])))
        tops.append(_top(2 * steps[-1] + 1, tolerance))
    series = [_coefficients(2 * n + 1, top) for n, top in zip(steps, tops, strict=True)]
    rows = [np.pad(x, ((1, 0), (0, 0))).reshape(-1, 2, 2) for x in series]
    starts = np.cumsum([0, *map(len, rows[:-1])])
    heads = [_head(x, tolerance / (1 + top)) for x, top in zip(series, tops, strict=True)]
    counts = np.array([steps, heads, starts], np.int32)
    table = np.concatenate([*rows, np.zeros((1, 2, 2))])
    return Ladder(np.array(tops), counts[0], counts[1], counts[2], table)


class Accuracy(NamedTuple):
    """How a series is summed. With `mixed`, its small terms are in float32, at twice the speed."""

    tolerance: float
    most: float
    mixed: bool
    is_differentiated: bool


def root_and_inverse(
    operator: Callable[[Scalar], PyTree],
    multiply: Callable[[PyTree, Vectors], Vectors],
    vectors: Vectors,
    bound: Scalar,
    accuracy: Accuracy,
) -> tuple[Vectors, Vectors]:
    """`(G^(−1/2) − I) vectors` and `G⁻¹ vectors`, where no eigenvalue of `G − I` exceeds `bound`.

    `multiply(operator(c), vectors)` is `c (G − I) vectors`.
    """
    series = jax.tree.map(jnp.asarray, ladder(accuracy.tolerance, accuracy.most))
    rung = jnp.sum(bound > series.tops[:-1])
    steps, head, start = series.steps[rung], series.heads[rung], series.starts[rung]
    longest = int(ladder(accuracy.tolerance, accuracy.most).steps[-1])

    def add(scaled: PyTree, terms: Terms, skipped: Index, count: Index) -> Terms:
        rows = series.rows.astype(terms[0].dtype)

        def step(number: Index, terms: Terms) -> Terms:
            odd, even, *sums = terms
            odd = multiply(scaled, even) - 2 * even - odd
            even = multiply(scaled, odd) - 2 * odd - even
            row = rows[jnp.where(number < count, start + 1 + skipped + number, len(rows) - 1)]
            root, inverse = (x + row[0, k] * odd + row[1, k] * even for k, x in enumerate(sums))
            return odd, even, root, inverse

        return repeat(step, terms, count, longest, accuracy.is_differentiated, _STEPS_AT_ONCE)

    scaled, nothing = operator(4 / series.tops[rung]), jnp.zeros_like(vectors)
    constants = series.rows[start, 1]
    terms = (nothing, vectors, constants[0] * vectors, constants[1] * vectors)
    if not accuracy.mixed:
        return add(scaled, terms, 0, steps)[2:]
    *last, root, inverse = add(scaled, terms, 0, head)
    single = jax.tree.map(lambda x: x.astype(jnp.float32), (scaled, (*last, nothing, nothing)))
    rest = add(single[0], single[1], head, steps - head)
    return root + rest[2].astype(float), inverse + rest[3].astype(float)
