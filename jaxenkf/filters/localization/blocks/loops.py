"""Loops whose length the data set, and which can still be differentiated to any order.

JAX cannot reverse a `while_loop`. So a function with such loops is run with them, and is
differentiated as the same function with loops of fixed length, which skip what is not needed.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from ....base.types import Index, PyTree, Tree
from ....numerics.lanes.rare import anywhere_mapped

_MOST_SKIPPED = 32  # parts of a loop that are passed over one by one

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


def repeat(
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
            return _scan(lambda number, x: step(start + number, x), carry, at_once)
        part = at_once * -(-length // (at_once * _MOST_SKIPPED))
        one = jax.checkpoint(lambda n, x: if_due(start + n * part, part, x), prevent_cse=False)
        return _scan(one, carry, -(-length // part))

    def if_due(start: Index, length: int, carry: Tree) -> Tree:
        work = jax.checkpoint(lambda x: cover(start, length, x), prevent_cse=False)
        is_due = anywhere_mapped(jnp.asarray(start < count))
        return lax.cond(is_due, work, lambda same: same, carry)

    carry = cover(0, at_once, carry)
    return carry if most <= at_once else if_due(at_once, most - at_once, carry)


def _scan(step: Step[Tree], carry: Tree, length: int) -> Tree:
    if length == 1:
        return step(0, carry)
    numbers = jnp.arange(length, dtype=jnp.int32)
    return lax.scan(lambda x, number: (step(number, x), None), carry, numbers)[0]
