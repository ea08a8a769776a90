"""What must hold of an analysis for any ensemble, data and units."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxenkf as jk
from jaxenkf.reference import kalman_update

from ...support.common import ANALYSES, KEY, close, each_analysis, random_cov, static_model

seeds = st.integers(0, 2**32 - 1)
each_shape = pytest.mark.parametrize(
    "shape", [(9, 4, 3), (4, 6, 11)], ids=["observation space", "ensemble space"]
)
each_place = pytest.mark.parametrize("local", [False, True], ids=["global", "local"])


def _problem(seed, members, d, p):
    rng = np.random.default_rng(seed)
    y = np.where(rng.random(p) < 0.25, np.nan, rng.normal(size=p))
    y[0] = 1.0
    return rng, rng.normal(size=(members, d)), rng.normal(size=(p, d)), random_cov(rng, p), y


def _analyse(analysis, members, H, R, y, localization=None):
    filter = jk.EnKF(len(members), analysis, localization=localization)
    run = jk.assimilate(static_model(members, R, jk.Linear(H)), filter, [0], [y], key=KEY)
    return np.asarray(run.state.ensemble), float(run.log_likelihood)


def _check_kalman_update(analysis, shape, seed, **tolerances):
    _, members, H, R, y = _problem(seed, *shape)
    ensemble, likelihood = _analyse(analysis, members, H, R, y)
    seen = ~np.isnan(y)
    parts = H[seen], R[np.ix_(seen, seen)], y[seen]
    mean, cov, exact = kalman_update(members.mean(axis=0), np.cov(members.T), *parts)
    close(ensemble.mean(axis=0), mean, **tolerances)
    close(likelihood, exact, **tolerances)
    if isinstance(analysis, jk.ETKF | jk.EAKF):
        close(np.cov(ensemble.T), cov, **tolerances)


@each_analysis((*ANALYSES, jk.ETKF(rotate=True)))
@each_shape
@given(seed=seeds)
@pytest.mark.slow_except("ETKF0", "EAKF")
def test_an_analysis_is_the_kalman_update_of_the_ensembles_moments(analysis, shape, seed):
    _check_kalman_update(analysis, shape, seed)


@each_analysis(ANALYSES[2:])
@each_shape
@given(seed=seeds)
@pytest.mark.slow
def test_the_kalman_update_in_float32(analysis, shape, seed):
    with jax.enable_x64(False):
        _check_kalman_update(analysis, shape, seed, rtol=1e-4, atol=1e-4)


def _taper(local, order=np.arange(11)):
    return jk.GaspariCohn(2.0, 2.0 * np.arange(6), 1.0 * order) if local else None


@each_analysis()
@each_place
@given(seed=seeds, decades=st.integers(0, 12))
@pytest.mark.slow_except("local-ETKF", "global-PerturbedObs")
def test_a_change_of_units_changes_nothing(analysis, local, seed, decades):
    rng, members, H, R, y = _problem(seed, 4, 6, 11)
    a, b = (10 ** rng.uniform(-decades, decades, size) for size in (6, 11))
    plain, likelihood = _analyse(analysis, members, H, R, y, _taper(local))
    scaled = members * a, b[:, None] * H / a, np.outer(b, b) * R, b * y
    ensemble, shifted = _analyse(analysis, *scaled, _taper(local))
    close(ensemble / a, plain, atol=1e-9)
    close(shifted + np.log(b[~np.isnan(y)]).sum(), likelihood)


@pytest.mark.parametrize(
    ("analysis", "local"),
    [(analysis, False) for analysis in ANALYSES] + [(jk.DEnKF(), True), (jk.ETKF(), True)],
)
@given(seed=seeds)
@pytest.mark.slow_except("analysis5")
def test_the_order_of_the_observations_changes_nothing(analysis, local, seed):
    """The local EAKF is absent: serial localization depends on the order by its nature."""
    rng, members, H, R, y = _problem(seed, 4, 6, 11)
    order = np.roll(np.arange(11)[::-1], 3) if local else rng.permutation(11)
    plain, likelihood = _analyse(analysis, members, H, R, y, _taper(local))
    shuffled = H[order], R[np.ix_(order, order)], y[order], _taper(local, order)
    ensemble, same = _analyse(analysis, members, *shuffled)
    close(same, likelihood)
    close(ensemble.mean(axis=0), plain.mean(axis=0))
    if isinstance(analysis, jk.EAKF):
        close(np.cov(ensemble.T), np.cov(plain.T))
    elif not isinstance(analysis, jk.PerturbedObs):
        close(ensemble, plain)
