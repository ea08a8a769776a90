"""Differentiable loops whose length is known only when they run."""

import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from .._jax.hints import anywhere_mapped
from ..base.types import Index, PyTree, Tree

_MOST_SKIPPED = 32  # steps that are passed over one by one
_MOST_PARTS_SKIPPED = 32  # parts of a loop that are passed over one by one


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


# JAX cannot reverse a `while_loop`. So a function with data-dependent loops runs with them, but is
# differentiated with fixed-length loops that skip the unneeded steps.


Step = Callable[[Index, Tree], Tree]


def with_open_loops(function: Callable[..., Tree], *operands: PyTree) -> Tree:
    """`function(is_differentiated, *operands)`, which must close over no traced value."""

    @eqx.filter_custom_jvp
    def run(operands: PyTree) -> Tree:
        return function(False, *operands)

    @run.def_jvp
    def _(primals: PyTree, tangents: PyTree) -> tuple[Tree, Tree]:
        with jax.default_matmul_precision("highest"):
            return eqx.filter_jvp(lambda x: function(True, *x), primals, tangents)

    return run(operands)


def repeat_while(
    step: Step[Tree],
    carry: Tree,
    count: Index,
    most: int,
    is_differentiated: bool,
    at_once: int = 1,
) -> Tree:
    """`step(number, carry)` for each number below `count`, which is at most `most`.

    A derivative takes `at_once` steps at a time, so steps from `count` on must do no harm.
    """
    if most == 1:
        return step(0, carry)
    if not is_differentiated:
        return lax.fori_loop(jnp.int32(0), jnp.int32(count), step, carry)

    def cover(start: Index, length: int, carry: Tree) -> Tree:
        if length <= at_once:
            return _scan_parts(lambda number, x: step(start + number, x), carry, at_once)
        part = at_once * -(-length // (at_once * _MOST_PARTS_SKIPPED))
        one = jax.checkpoint(lambda n, x: if_due(start + n * part, part, x), prevent_cse=False)
        return _scan_parts(one, carry, -(-length // part))

    def if_due(start: Index, length: int, carry: Tree) -> Tree:
        work = jax.checkpoint(lambda x: cover(start, length, x), prevent_cse=False)
        is_due = anywhere_mapped(jnp.asarray(start < count))
        return lax.cond(is_due, work, lambda same: same, carry)

    carry = cover(0, at_once, carry)
    return carry if most <= at_once else if_due(at_once, most - at_once, carry)


def _scan_parts(step: Step[Tree], carry: Tree, length: int) -> Tree:
    if length == 1:
        return step(0, carry)
    numbers = jnp.arange(length, dtype=jnp.int32)
    return lax.scan(lambda x, number: (step(number, x), None), carry, numbers)[0]
