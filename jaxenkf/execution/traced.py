"""Replicates inside the user's own `jit`, where there is no host to run them block by block."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._jax.functions import without_closure
from .._jax.hints import firm_barriers
from .._jax.paths import cores, paths
from ..base.types import AnyArray, Index
from .blocks import LANES, BlockLayout, Indices, Outcome, run_block, sum_in_groups
from .compilation import Traced, trace

_MOST_LOOPS = 4  # each is compiled anew


def in_one_program(function: Callable[[Index], Outcome], count: int) -> Outcome:
    """The first `count` replicates, by `vmap`. On a CPU, many tiny ones go on the lanes."""
    is_candidate = paths().tuned and count >= 2 * LANES
    if not (opened := is_candidate and without_closure(function, np.uint32(0))):
        return by_vmap(function, count)
    one, constants = opened
    traced = trace(one, constants, np.uint32(0))

    def plain(constants: list[AnyArray]) -> Outcome:
        return by_vmap(functools.partial(one, constants), count)

    # The lanes keep no checkpoints, so a gradient there would store every step.
    fast = jax.custom_jvp(lambda constants: _in_blocks(traced, constants, count))
    fast.defjvp(lambda primals, tangents: jax.jvp(plain, primals, tangents))
    return (fast if traced.footprint.tiny else plain)(constants)


def by_vmap(function: Callable[[Index], Outcome], count: int) -> Outcome:
    if count == 1:  # without `vmap`, a branch that is not taken is not run
        return jax.tree.map(lambda x: jnp.asarray(x)[None], function(jnp.uint32(0)))
    indices = jnp.arange(count, dtype=jnp.uint32)
    return sum_in_groups(jax.vmap(function)(indices), indices < count)


def _added(left: Outcome, right: Outcome) -> Outcome:
    summed = jax.tree.map(jnp.add, left.summed, right.summed)
    return Outcome((), summed, jax.tree.map(jnp.logaddexp, left.log_summed, right.log_summed))


def _in_blocks(traced: Traced, constants: list[AnyArray], count: int) -> Outcome:
    """XLA runs separate loops on separate cores, but the turns of one loop one after another."""

    def only(wanted: Array, outcome: Outcome) -> Outcome:
        def masked(nothing: float, sums: Array) -> Array:
            return jnp.where(jnp.broadcast_to(wanted, sums.shape), sums, nothing)

        summed = jax.tree.map(functools.partial(masked, 0), outcome.summed)
        logs = jax.tree.map(functools.partial(masked, -np.inf), outcome.log_summed)
        return Outcome((), summed, logs)

    def block(total: Outcome, indices: Indices) -> tuple[Outcome, Outcome]:
        with firm_barriers():
            outcome = run_block(traced, BlockLayout("lanes", LANES), constants, indices, count)
        return _added(total, only(indices < count, outcome)), outcome.kept

    blank = traced.shapes.with_sums(lambda x: jnp.zeros((*x.shape, LANES), x.dtype))
    loops = min(cores(), _MOST_LOOPS, count // LANES)
    indices = np.arange(count + -count % (loops * LANES), dtype=np.uint32)
    loop = jax.jit(lambda blocks: lax.scan(block, only(jnp.array(False), blank), blocks))
    totals, kept = zip(*map(loop, indices.reshape(loops, -1, LANES)), strict=True)
    total = functools.reduce(_added, totals).with_sums(lambda sums: jnp.moveaxis(sums, -1, 0))
    rows = jax.tree.map(lambda *parts: lax.collapse(jnp.concatenate(parts), 0, 2)[:count], *kept)
    return total._replace(kept=rows)
