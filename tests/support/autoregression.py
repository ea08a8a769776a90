"""`x′ = 0.9 x + N(0, 0.19)`, seen with variance 0.5, and Kalman's results on one record."""

import jax.numpy as jnp
import numpy as np

import jaxenkf as jk

TIMES = np.arange(21.0)
RECORD = np.where(TIMES == 0, np.nan, 2 * np.sin(TIMES / 2))[:, None]
LIKELIHOOD, GRADIENT = -30.694510, -7.696602  # the gradient is in the coefficient


def autoregression(coefficient=0.9):
    drift = jnp.reshape(coefficient - 1, (1, 1))
    return jk.systems.linear(drift, cov=0.19, observation_cov=0.5, continuous=False)
