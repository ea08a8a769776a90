"""Inflation by a factor, and relaxation to the forecast's spread."""

import numpy as np
import pytest

import jaxenkf as jk

from ...support.common import KEY, close, each_analysis, static_model
from ...support.scalar import B

pytestmark = pytest.mark.heavy
RNG = np.random.default_rng(0)
MEMBERS, Y, NOISE = RNG.normal(size=(5, 70)), RNG.normal(size=24), RNG.uniform(0.5, 2, 24)
Y[4] = np.nan


@each_analysis()
@pytest.mark.parametrize("inflation", [1.1, jk.RTPS(0.5)], ids=["factor", "RTPS"])
@pytest.mark.slow_except("factor-ETKF", "RTPS-DEnKF")
def test_inflation_rests_without_data(analysis, inflation):
    filter = jk.EnKF(3, analysis, inflation=inflation)
    run = jk.assimilate(static_model(B), filter, np.arange(100), np.full(100, np.nan), key=KEY)
    close(run.variance, 1)
    assert run.log_likelihood == 0


def test_inflation_and_relaxation():
    def anomalies(inflation):
        filter = jk.EnKF(5, jk.ETKF(), inflation=inflation)
        run = jk.assimilate(static_model(MEMBERS[:, :3]), filter, [0], [Y[:3]], key=KEY)
        return np.asarray(run.state.ensemble - run.mean), run.mean

    before, (after, mean) = MEMBERS[:, :3] - MEMBERS[:, :3].mean(axis=0), anomalies(1.0)
    spread = 0.7 * after.std(axis=0) + 0.3 * before.std(axis=0)
    for inflation, expected in (
        (1.06, 1.06 * after),
        (jk.RTPP(0.3), 0.7 * after + 0.3 * before),
        (jk.RTPS(0.3), after / after.std(axis=0) * spread),
    ):
        close(anomalies(inflation)[0], expected)
        close(anomalies(inflation)[1], mean)
