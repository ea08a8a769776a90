"""Published scores, and a real record against statsmodels' exact filter and smoother."""

import jax
import numpy as np
import pytest

import jaxenkf as jk

from ...support import nile
from ...support.common import KEY, SIGMAS, close, each_analysis, mean_is

# The listed score, and the least and the most of three or four runs of DAPPER 1.8.1.
LISTED = {
    "sakov2008_perturbed": (0.22, 0.206, 0.221),
    "sakov2008_denkf": (0.18, 0.177, 0.185),
    "sakov2008_etkf": (0.18, 0.174, 0.183),
    "sakov2008_letkf": (0.22, 0.207, 0.224),
    "sakov2008_eakf": (0.23, 0.218, 0.252),
    "sakov2012_perturbed": (0.65, 0.59, 0.67),
    "sakov2012_etkf": (0.60, 0.55, 0.62),
}


def _score_is_listed(name):
    setup, (listed, low, high) = jk.published_setups()[name], LISTED[name]
    assert setup.rmse == listed
    twin = setup.run(replicates=32, key=KEY)
    assert twin.ok.all()
    tracking = twin.rmse[twin.rmse < 2 * listed]  # a listed run is one that kept track
    assert len(tracking) >= 24
    # The listed score has the scatter of a single run. Our mean is known better than that.
    assert abs(tracking.mean() - listed) < SIGMAS * tracking.std(ddof=1)
    mean_is(tracking, (low + high) / 2, allowance=(high - low) / 2)


@pytest.mark.parametrize("name", LISTED)
def test_published_scores(name):
    _score_is_listed(name)


@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize("name", ["sakov2008_perturbed", "sakov2008_letkf", "sakov2012_etkf"])
@pytest.mark.slow
def test_published_scores_in_float32(name):
    _score_is_listed(name)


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
