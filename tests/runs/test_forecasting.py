"""`forecast`, against the moments of a linear model."""

import numpy as np
import pytest

import jaxenkf as jk

from ..support.common import KEY, close
from ..support.scalar import B

MODEL = jk.Model(
    jk.Transition(lambda t0, t1, x, key: x / 2, 0.25, dt=1),
    jk.Samples(jk.Linear([[3.0]]), 9.0),
    jk.Ensemble(B),
)
FILTER = jk.EnKF(3, jk.ETKF(), jk.DeterministicNoise(), inflation=1.0)


@pytest.mark.parametrize("replicates", [None, 2])
@pytest.mark.slow_except("None")
def test_the_state_and_the_observations_are_predicted(replicates, tmp_path):
    options = {"key": KEY, "replicates": replicates}
    run = jk.assimilate(MODEL, FILTER, [0], [6.0], **options)
    outlook = jk.forecast(MODEL, FILTER, [1, 3], start=run.state, **options)
    mean, variance = np.array([[1 / 2], [1 / 8]]), np.array([[3 / 8], [3 / 128 + 5 / 16]])
    close(outlook.mean - mean, 0)
    close(outlook.variance - variance, 0)
    close(outlook.predicted.mean - 3 * mean, 0)
    close(outlook.predicted.variance - 9 * variance, 9)
    assert outlook.warnings == ()
    outlook.save(tmp_path / "outlook")
    close(jk.load(tmp_path / "outlook").predicted.mean, outlook.predicted.mean)
