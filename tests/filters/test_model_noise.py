"""Random and deterministic model noise, with covariances that vary or are singular."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxenkf as jk

from ..support.common import KEY, SIGMAS, close, each_analysis, identity, stay, still
from ..support.scalar import SQUARE_ROOTS, B


def _one_then_ten(t):
    return jnp.where(t < 1.5, 1.0, 10.0)


@pytest.mark.parametrize(
    "dynamics", [jk.Transition(stay, _one_then_ten), jk.SDE(still, lambda t: _one_then_ten(t + 1))]
)
@each_analysis((jk.PerturbedObs(), *SQUARE_ROOTS))
@pytest.mark.slow_except("ETKF")
def test_a_covariance_varies_in_time(dynamics, analysis):
    model = jk.Model(dynamics, jk.Samples(identity, 1.0), jk.Gaussian([0.0], 1.0))
    run = jk.assimilate(model, jk.EnKF(20_000, analysis), [0, 1, 2], np.zeros(3), key=KEY)
    close(run.variance[:, 0], [0.5, 0.6, 0.91379], rtol=SIGMAS * (2 / 20_000) ** 0.5)


def test_deterministic_noise_follows_a_varying_covariance_exactly():
    model = jk.Model(jk.Transition(stay, _one_then_ten), jk.Samples(identity, 1.0), jk.Ensemble(B))
    filter = jk.EnKF(3, jk.ETKF(), jk.DeterministicNoise())
    run = jk.assimilate(model, filter, [0, 1, 2], np.zeros(3), key=KEY)
    close(run.variance[:, 0], [0.5, 0.6, 10.6 / 11.6])


@pytest.mark.parametrize("substeps", [1, 4])
def test_uneven_gaps(substeps):
    dynamics = jk.SDE(still, 1.0, substeps=substeps)
    model = jk.Model(dynamics, jk.Samples(identity, 1.0), jk.Gaussian([0.0], 0.0))
    run = jk.assimilate(model, jk.classical(20_000), [0, 0.1, 2.6], [np.nan] * 3, key=KEY)
    close(run.variance[:, 0], [0, 0.1, 2.6], rtol=SIGMAS * (2 / 20_000) ** 0.5)


@each_analysis()
@pytest.mark.slow_except("DEnKF")
def test_singular_model_noise(analysis):
    model = jk.Model(
        jk.SDE(still, np.ones((2, 2))), jk.Samples(identity, 1.0), jk.Gaussian([0, 0], 0)
    )
    run = jk.assimilate(model, jk.EnKF(5, analysis), [0, 1, 2], np.ones((3, 2)), key=KEY)
    close(run.state.ensemble[:, 0], run.state.ensemble[:, 1])
    assert np.all(run.variance[1:] > 0.01)


@pytest.mark.parametrize("dynamics", [jk.SDE(still, 1.0), jk.Transition(stay, 1.0)])
def test_deterministic_noise_reports_a_collapsed_ensemble(dynamics):
    model = jk.Model(dynamics, jk.Samples(identity, 1.0), jk.Ensemble(0 * B + 3))
    with pytest.raises(jk.BreakdownError, match=r"time 1 .*singular"):
        jk.assimilate(model, jk.modified(3), [0, 1], [2.0, 2.0], key=KEY)
