"""Solves and roots, against NumPy and SciPy."""

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.special
import scipy.stats

from jaxenkf.numerics import roots, solves

from ..support.common import random_cov, same_trees

pytestmark = pytest.mark.portable
RNG = np.random.default_rng


@pytest.mark.parametrize("size", [1, 3, 12, 41])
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


@pytest.mark.parametrize("x64", [True, False])
def test_the_inverse_root_on_both_sides_of_the_polynomials_range(x64):
    vectors = np.linalg.qr(RNG(0).normal(size=(6, 6)))[0]
    with jax.enable_x64(x64):
        root = jax.jit(roots.inverse_root)
        for top in (1.0, 1 + 1e-9, 1.3, 1.799, 1.801, 2.5, 40.0):
            values = np.array([1, 1, 1, 1, 1, top])
            found = root((vectors * values) @ vectors.T)
            same_trees(found, (vectors / values**0.5) @ vectors.T, atol=2e-14 if x64 else 4e-6)
