"""Random rotations of an ensemble."""

import jax
import numpy as np
import pytest

from jaxenkf.filters.analyses.etkf import rotation

from ..support.common import close, mean_is

pytestmark = pytest.mark.portable
RNG = np.random.default_rng


def test_rotations_keep_the_mean_and_are_uniform():
    matrices = np.asarray(jax.jit(jax.vmap(rotation))(RNG(0).normal(size=(4000, 3, 3))))
    close(matrices @ matrices.swapaxes(1, 2), np.broadcast_to(np.eye(4), matrices.shape))
    close(matrices.sum(axis=2), 1)
    mean_is(matrices, 1 / 4)
    # For a uniform orthogonal matrix, the trace has variance 1.
    mean_is((np.trace(matrices, axis1=1, axis2=2) - 1) ** 2, 1)
