"""A bad model is refused before compiling."""

import numpy as np
import pytest

import jaxenkf as jk

from ..support.common import identity, still
from ..support.mistakes import MODEL, is_refused, run_with

MISTAKES = {
    "variance of -1": lambda: jk.SDE(still, -1.0),
    "not symmetric": lambda: jk.Gaussian([0, 0], [[1.0, 0], [0.5, 1]]),
    "not positive semidefinite": lambda: jk.SDE(still, [[1.0, 2], [2, 1]]),
    "not positive definite": lambda: jk.Samples(identity, np.ones((2, 2))),
    "must be positive here": lambda: jk.Increments(identity, 0.0),
    "`SDE.cov` holds NaN": lambda: jk.SDE(still, np.nan),
    r"Increments.cov\(0.25\)": lambda: run_with(observation=jk.Increments(identity, lambda t: -t)),
    "Linear\\(matrix\\)": lambda: jk.SDE(np.eye(2)),
    "takes the place of `cov`": lambda: jk.SDE(still, 1.0, diffusion=still),
    "`solver` must be like": lambda: jk.SDE(still, solver=jk.RK4),
    "`observation` must be like": lambda: jk.Model(MODEL.dynamics, MODEL.prior, MODEL.prior),
    r"`SDE.cov` has shape \(3,\)": lambda: run_with(dynamics=jk.SDE(still, np.ones(3))),
    r"`drift` returned shape \(1,\)": lambda: run_with(dynamics=jk.SDE(lambda t, x: x[:1])),
    "`drift` failed": lambda: run_with(dynamics=jk.SDE(lambda x: x)),
    "`g` failed.*jax.numpy": lambda: run_with(
        observation=jk.Increments(lambda t, x: np.sin(x), 1.0)
    ),
    "`diffusion` must return a matrix": lambda: run_with(dynamics=jk.SDE(still, diffusion=still)),
    "`Ensemble` prior has shape": lambda: run_with(prior=jk.Ensemble(np.zeros((2, 2)))),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_refused_before_compiling(message, compilations):
    is_refused(MISTAKES[message], message, compilations)
