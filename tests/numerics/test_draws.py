"""Random draws, against JAX's generator and SciPy's distributions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.special
import scipy.stats
from jax.extend.random import threefry_2x32

import jaxenkf as jk
from jaxenkf.numerics import draws

from ..support.common import KEY, SIGMAS, close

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


def test_numbered_streams_inside_numbered_streams_are_all_different():
    root = draws.draws_from(KEY)

    @jax.vmap
    def first_normals(numbers):
        return root.stream("size", numbers[0]).stream("model", numbers[1]).normal((4,))

    pairs = np.indices((12, 12)).reshape(2, -1).T
    normals = np.asarray(jax.jit(first_normals)(pairs))
    assert len(np.unique(normals, axis=0)) == len(pairs)
    unnumbered = jax.jit(lambda: root.stream("size", 8).stream("model").normal((4,)))()
    close(normals[8 * 12], unnumbered, rtol=1e-6)


@pytest.mark.usefixtures("float32")
def test_full_precision_in_float32_has_the_tails_of_a_normal_distribution():
    uniform = np.r_[0, 2.0 ** -np.arange(1, 24)].astype(np.float32)
    normals = jax.jit(draws.with_tails)(np.full_like(uniform, -4.5), uniform)
    shares = scipy.special.ndtr(np.asarray(normals, float)) / scipy.special.ndtr(-4)
    close(shares, uniform + 2.0**-24, rtol=1e-4)
    assert -7 < normals.min() < -6.9
    drawn = jax.jit(lambda key: draws.draws_from(key).normal((10**6,)))(jk.FullPrecision(KEY))
    expected = 2e6 * scipy.special.ndtr(-4)
    assert abs(np.sum(np.abs(drawn) > 4) - expected) < SIGMAS * expected**0.5
