"""The Brownian increments that a run with a given key uses."""

import jax
import numpy as np

from jaxenkf.numerics.draws import draws_from


def increments(key, purpose, shape, count, step):
    """For rows 1 to `count`, of replicate 0."""
    draws = draws_from(key).replicate(0)
    normals = jax.jit(jax.vmap(lambda row: draws.at(row).stream(purpose).normal(shape)))
    return step**0.5 * np.asarray(normals(np.arange(1, count + 1)))
