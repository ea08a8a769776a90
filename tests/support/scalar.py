"""Case B is one scalar sample: members {−1, 0, 1}, `g(x) = x`, `cov = 1` and `y = 2`."""

import jax.numpy as jnp
import numpy as np

import jaxenkf as jk

from .common import ANALYSES, KEY, static_model

B = np.array([[-1.0], [0.0], [1.0]])
B_LIKELIHOOD = -1 - np.log(4 * np.pi) / 2  # −2.26551
SQUARE_ROOTS = ANALYSES[2:]


def analyse_once(analysis, members=B, cov=1.0, y=(2.0,), **parts):
    filter = jk.EnKF(len(members), analysis, **parts)
    return jk.assimilate(static_model(members, jnp.asarray(cov)), filter, [0], [y], key=KEY)
