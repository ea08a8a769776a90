"""Repeat a step a number of times that may be known only when it runs."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from ...base.types import Index, Tree

_MOST_SKIPPED = 32  # steps that are passed over one by one


def repeat(
    step: Callable[[Tree, Index], Tree], carry: Tree, count: Index, most: int | None
) -> Tree:
    """`step(carry, number)` for each number below `count`.

    A reverse gradient needs a loop of fixed length, so it needs to know the `most` that a traced
    count can be. It stores one carry for each step, and recomputes the rest.
    """
    if isinstance(count, int):
        return step(carry, 0) if count == 1 else _scan(step, carry, count)
    if most is None:
        return lax.fori_loop(jnp.int32(0), jnp.int32(count), lambda n, x: step(x, n), carry)

    def if_due(work: Callable[[Tree], Tree], number: Index, carry: Tree) -> Tree:
        return lax.cond(number < count, work, lambda same: same, carry)

    length = most if most <= _MOST_SKIPPED else math.isqrt(most)

    def block(carry: Tree, number: Index) -> Tree:
        start = number * length

        def one(carry: Tree, offset: Index) -> Tree:
            return if_due(lambda x: step(x, start + offset), start + offset, carry)

        return if_due(lambda x: _scan(one, x, length), start, carry)

    return _scan(block, carry, -(-most // length))


def _scan(step: Callable[[Tree, Index], Tree], carry: Tree, count: int) -> Tree:
    body = jax.checkpoint(lambda x, number: (step(x, number), None), prevent_cse=False)
    return lax.scan(body, carry, jnp.arange(count, dtype=jnp.int32))[0]
