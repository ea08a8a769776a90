"""The lane layout gives what `vmap` gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxenkf._jax.lanes import vmap_small

from ..support.common import same_trees

pytestmark = pytest.mark.portable
RNG = np.random.default_rng


def _awkward(x, a):
    """Most of what a user's drift may do, with and without a rule of its own."""
    halved = lax.while_loop(lambda v: jnp.abs(v).max() > 0.1, lambda v: v / 2, x)
    branch = lax.cond(x[0] > 0, jnp.sin, jnp.cos, x)
    total, steps = lax.scan(lambda c, row: (c @ a + row, c[0]), jnp.ones(3), a, reverse=True)
    counted = lax.fori_loop(0, 3, lambda i, v: lax.cond(i == 1, jnp.tanh, jnp.negative, v), x)
    picked = x[jnp.argmax(x)], jnp.sort(x), x.at[1].set(2.0), jnp.roll(x, 1)[::-2], jnp.cumsum(x)
    algebra = (
        jnp.linalg.solve(a + 5 * jnp.eye(3), x),
        jnp.einsum("ij,kj,k->ji", a, a, x),
        a.T.ravel(),
    )
    joined = jnp.stack([x, 2 * x], 1), jnp.concatenate([x, a[0], jnp.ones(2)]), jnp.pad(x, 1)
    return halved, branch, total, steps, counted, picked, algebra, joined, jax.nn.relu(x), a.max(0)


def test_lanes_give_what_vmap_gives_and_the_same_gradient():
    arguments = RNG(0).normal(size=(3, 5)), RNG(1).normal(size=(3, 3, 5))

    def run(mapped):
        def total(*arguments):
            return sum(jnp.sum(x**2) for x in jax.tree.leaves(mapped(*arguments)[1:]))

        return jax.jit(lambda *xs: (mapped(*xs), jax.jvp(total, xs, xs)))(*arguments)

    same_trees(run(vmap_small(_awkward)), run(jax.vmap(_awkward, -1, -1)))
