"""A linear problem with its exact posterior, and a nonlinear one with its posterior on a grid."""

import jax.numpy as jnp
import numpy as np

import jaxenkf as jk
from jaxenkf.reference import kalman_update

from ..support.common import KEY

MATRIX = np.array([[1.0, 0.0], [1.0, 1.0], [1.0, 2.0]])
DATA, NOISE = np.array([0.4, 1.3, 1.6]), 0.1
MEAN, COV = np.array([0.0, -1.0]), np.array([[2.0, 0.5], [0.5, 1.0]])
PRIOR = jk.Gaussian(MEAN, COV)


def line(x):
    return MATRIX @ x


def posterior(data=DATA, noise=NOISE * np.eye(3), matrix=MATRIX):
    return kalman_update(MEAN, COV, matrix, noise, data)[:2]


def inverted(forward=line, prior=PRIOR, data=DATA, cov=NOISE, **options):
    return jk.invert(forward, prior, data, cov, **({"members": 20, "key": KEY} | options))


HOURS, DOSES = np.array([0.5, 1.0, 2.0, 3.0, 5.0]), np.array([1.95, 1.21, 0.83, 0.31, 0.19])
DECAY_PRIOR = jk.Gaussian(np.array([2.0, 0.8]), np.array([1.0, 0.09]))


def decay(x):
    return x[0] * jnp.exp(-x[1] * HOURS)


def by_quadrature():
    """The posterior's mean and standard deviations."""
    grid = np.stack(np.meshgrid(np.linspace(1, 4, 300), np.linspace(0, 1.5, 300)), -1).reshape(
        -1, 2
    )
    residuals = grid[:, :1] * np.exp(-grid[:, 1:] * HOURS) - DOSES
    energy = np.sum(residuals**2, 1) / 0.01 + np.sum((grid - [2, 0.8]) ** 2 / [1, 0.09], 1)
    weights = np.exp(-energy / 2)
    mean = np.average(grid, 0, weights)
    return mean, np.average((grid - mean) ** 2, 0, weights) ** 0.5
