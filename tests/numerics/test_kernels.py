"""Draws, solves, roots and the lane layout, against JAX, NumPy and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.special
import scipy.stats
from jax import lax
from jax.extend.random import threefry_2x32

import jaxenkf as jk
from jaxenkf.numerics import draws, roots, solves
from jaxenkf.numerics.lanes.replay import vmap_small
from jaxenkf.numerics.rotations import rotation

from ..support.common import KEY, SIGMAS, close, mean_is, random_cov, same_trees

pytestmark = pytest.mark.portable

RNG = np.random.default_rng


def test_the_generator_is_jaxs_threefry():
    words = jnp.asarray(RNG(0).integers(2**32, size=66, dtype=np.uint32))
    ours = jax.jit(draws.threefry)((words[0], words[1]), (words[2:34], words[34:]))
    np.testing.assert_array_equal(np.concatenate(ours), threefry_2x32(words[:2], words[2:]))


def test_normals_are_the_inverse_distribution_function_and_end_near_5_3():
    cells = np.unique(np.r_[np.arange(100), np.arange(0, 2**23, 997), 2**23 - 1 - np.arange(100)])
    bits = ((cells << 9) ^ 2**31).astype(np.uint32)
    normals = jax.jit(draws.normal_from_bits)(bits)
    close(normals, scipy.special.ndtri((cells + 0.5) / 2**23), rtol=2e-6, atol=1e-7)
    assert 5.25 < normals.max() == -normals.min() < 5.35


@pytest.mark.parametrize("key", [KEY, jk.FullPrecision(KEY)], ids=["widened", "full"])
def test_streams_rows_and_replicates_are_independent_standard_normals(key):
    @jax.jit
    def sample(root):
        first = root.replicate(0)
        streams = [first.stream("a"), first.stream("b"), first.stream("a", 1)]
        streams += [first.at(1).stream("a"), root.replicate(1).stream("a")]
        return jnp.stack([stream.normal((2, 20_000)) for stream in streams]).reshape(10, -1)

    values = np.asarray(sample(draws.draws_from(key)))
    assert scipy.stats.kstest(values.ravel(), "norm").pvalue > 1e-4
    assert np.abs(np.corrcoef(values) - np.eye(10)).max() < SIGMAS / 20_000**0.5
    assert np.array_equal(values, values.astype(np.float32)) != isinstance(key, jk.FullPrecision)


@pytest.mark.parametrize("size", [1, 3, 12])
def test_solves_and_roots(size):
    matrix = np.eye(size) + 1e4 * random_cov(RNG(size), size)

    @jax.jit
    def ours(a):
        inverse, pivots = solves.invert(a)
        found = (
            solves.cholesky(a),
            inverse,
            pivots.prod(),
            solves.solve_lower(solves.cholesky(a), a),
        )
        return *found, roots.inverse_root(a), roots.semidefinite_root(a)

    factor, root = np.linalg.cholesky(matrix), scipy.linalg.sqrtm(matrix)
    expected = (
        factor,
        np.linalg.inv(matrix),
        np.linalg.det(matrix),
        factor,
        np.linalg.inv(root),
        root,
    )
    same_trees(ours(matrix), expected)


def test_rotations_keep_the_mean_and_are_uniform():
    matrices = np.asarray(jax.jit(jax.vmap(rotation))(RNG(0).normal(size=(4000, 3, 3))))
    close(matrices @ matrices.swapaxes(1, 2), np.broadcast_to(np.eye(4), matrices.shape))
    close(matrices.sum(axis=2), 1)
    mean_is(matrices, 1 / 4)
    # For a uniform orthogonal matrix, the trace has variance 1.
    mean_is((np.trace(matrices, axis1=1, axis2=2) - 1) ** 2, 1)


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
