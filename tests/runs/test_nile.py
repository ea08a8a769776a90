"""A real record, against statsmodels' exact filter and smoother."""

import jax
import numpy as np
import pytest

import jaxenkf as jk

from ..support import nile
from ..support.common import KEY, close, each_analysis, mean_is

pytestmark = pytest.mark.heavy


def test_the_exact_filter_gives_the_known_values():
    exact = nile.exact(nile.FLOW)
    close(exact.llf_obs.sum(), -639.3007, rtol=1e-7)
    found = exact.filtered_state[0, -1], exact.filtered_state_cov[0, 0, -1]
    close([*found, exact.smoothed_state[0, 0]], [798.370, 4032.16, 1107.34], rtol=5e-6)


def test_a_deterministic_filter_of_the_nile_is_exact():
    start = jk.Ensemble(1000 + 1e5**0.5 * np.array([[-1.0], [0], [1]]))
    walk = jk.Transition(lambda t0, t1, x, key: x, 1469.1)
    model = jk.Model(walk, nile.model().observation, start)
    filter, exact = jk.EnKF(3, jk.ETKF(), jk.DeterministicNoise()), nile.exact(nile.GAPPY)
    run = jk.assimilate(model, filter, nile.YEARS, nile.GAPPY, key=KEY)
    close(run.mean[:, 0], exact.filtered_state[0])
    close(run.variance[:, 0], exact.filtered_state_cov[0, 0])
    close(run.diagnostics.log_likelihood, exact.llf_obs)
    close(run.diagnostics.innovation_variance[:, 0], exact.forecasts_error_cov[0, 0])


@each_analysis((jk.PerturbedObs(), jk.ETKF(), jk.EAKF()))
@pytest.mark.parametrize("x64", [True, False], ids=["float64", "float32"])
@pytest.mark.slow_except("float64-ETKF")
def test_the_nile_is_filtered_and_smoothed(analysis, x64):
    members, exact = 2000, nile.exact(nile.GAPPY)
    arguments = nile.model(), jk.EnKF(members, analysis), nile.YEARS, nile.GAPPY
    with jax.enable_x64(x64):
        run = jk.assimilate(*arguments, key=KEY, replicates=64)
        smoothed = jk.smooth(*arguments, key=KEY, replicates=64)
    rows, bias = [0, 25, 27, 65, 99], 10 / members  # an ensemble's bias falls as 1 / members
    mean_is(run.log_likelihood, exact.llf_obs.sum(), 10 * bias)
    for ours, means, variances in (
        (run, exact.filtered_state[0, rows], exact.filtered_state_cov[0, 0, rows]),
        (smoothed, exact.smoothed_state[0, rows], exact.smoothed_state_cov[0, 0, rows]),
    ):
        mean_is(ours.mean[:, rows, 0], means, bias * variances**0.5)
        mean_is(ours.variance[:, rows, 0], variances, bias * variances)
