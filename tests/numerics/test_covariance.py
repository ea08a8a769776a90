"""Covariances at the edge of their precision."""

import jax
import numpy as np
import pytest

import jaxenkf as jk
from jaxenkf.numerics.covariance import square_root

from ..support.common import close

root_of = jax.jit(square_root)


@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize(("own", "rtol"), [(0.1, 1e-4), (1e-4, 1e-2)])
def test_small_eigenvalues_beside_a_large_one_are_kept(own, rtol):
    root = np.asarray(root_of(np.float32(1 - own + own * np.eye(500))), float)
    close(np.sum((root[0] - root[1]) ** 2), 2 * own, rtol=rtol)


def test_a_singular_covariance_adds_nothing_outside_its_range():
    for seed in range(20):
        factor = np.random.default_rng(seed).normal(size=(10, 4))
        outside = np.linalg.svd(factor)[0][:, 4:]
        close(outside.T @ root_of(factor @ factor.T), 0, atol=1e-12)


@pytest.mark.parametrize("widened", [False, True])
def test_a_float32_sample_covariance_is_accepted_in_float64(widened):
    for seed in range(20):
        members = np.random.default_rng(seed).normal(size=(6, 10)).astype(np.float32)
        cov = np.cov(members.T, dtype=np.float32)
        jk.Gaussian(np.zeros(10), cov.astype(float) if widened else cov)
        root = root_of(cov.astype(float))
        close(root @ root.T, cov, atol=1e-5)


def test_a_float64_matrix_is_held_to_float64():
    with pytest.raises(ValueError, match="not positive semidefinite"):
        jk.Gaussian(np.zeros(2), np.array([[1, 1 + 1e-7], [1 + 1e-7, 1]]))
