"""The published set-ups give their published scores."""

import pytest

import jaxenkf as jk

from ...support.common import KEY, SIGMAS, mean_is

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
