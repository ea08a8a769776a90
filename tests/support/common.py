"""Small models, and checks of arrays and of Monte Carlo means."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxenkf as jk

KEY = jax.random.key(0)
SIGMAS = 4  # a correct Monte Carlo estimate fails once in 16,000
ANALYSES = (jk.PerturbedObs(center=True), jk.DEnKF(), jk.ETKF(), jk.EAKF())


def each_analysis(analyses=ANALYSES):
    return pytest.mark.parametrize("analysis", analyses, ids=lambda a: type(a).__name__)


def identity(t, x):
    return x


def still(t, x):
    return jnp.zeros_like(x)


def stay(t0, t1, x, key):
    return x


def static_model(members, cov=1.0, g=identity):
    """Given members that do not move, so that a run of one row is one analysis."""
    return jk.Model(jk.SDE(still), jk.Samples(g, cov), jk.Ensemble(np.asarray(members, float)))


def exact_members(count, cov, seed=0):
    """An ensemble whose mean is exactly zero and whose covariance is exactly `cov`."""
    normals = np.random.default_rng(seed).normal(size=(count, len(cov)))
    basis = np.linalg.qr(normals - normals.mean(axis=0))[0]
    return (count - 1) ** 0.5 * basis @ np.linalg.cholesky(cov).T


def random_cov(rng, size):
    factor = rng.normal(size=(size, size))
    return factor @ factor.T / size + 0.3 * np.eye(size)


def ring(half_width, size, stride=1, **options):
    return jk.GaspariCohn(half_width, np.arange(size), np.arange(0, size, stride), size, **options)


def close(actual, expected, rtol=1e-9, atol=1e-11):
    np.testing.assert_allclose(actual, expected, rtol=rtol, atol=atol, equal_nan=False)


def same_trees(actual, expected, **tolerances):
    for left, right in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        close(np.asarray(left, float), np.asarray(right, float), **tolerances)


def mean_is(samples, expected, allowance=0.0):
    """The mean over the first axis is within `SIGMAS` standard errors, plus a stated allowance."""
    samples = np.asarray(samples)
    stderr = samples.std(axis=0, ddof=1) / len(samples) ** 0.5
    gap = np.abs(samples.mean(axis=0) - expected)
    assert np.all(gap <= SIGMAS * stderr + allowance + 1e-12), (samples.mean(axis=0), stderr)


def slope_is(rate, expected, allowance=0.0):
    assert abs(rate.slope - expected) <= SIGMAS * rate.stderr + allowance, rate.cell()
