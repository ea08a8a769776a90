"""The quantities of the paper's proofs, against NumPy on the same coupled path."""

import numpy as np
import pytest

import jaxenkf as jk
from jaxenkf import reference

from ...support.common import KEY, close, mean_is

pytestmark = pytest.mark.filterwarnings("ignore::jaxenkf.StudyWarning")

MODEL, FILTER, CONSTANTS = jk.systems.bounded(), jk.modified(8), jk.Constants(1.5, 1.0, 2**0.5)
GRID = {"horizon": 0.5, "steps": [1 / 4, 1 / 8], "reference_step": 1 / 32, "key": KEY}


def _gain(ensemble, step):
    """Of increments over `step`, or the limit's for a step of 0."""
    if step == 0:
        return reference.cov(ensemble, np.tanh(ensemble)) / 0.25
    return reference.kalman_gain(ensemble, step * np.tanh(ensemble), 0.25 * step * np.eye(2))


def test_gains_spreads_and_eigenvalues_along_a_path():
    study = jk.bounds_study(MODEL, FILTER, CONSTANTS, replicates=2, **GRID)
    path = jk.coupled_path(MODEL, FILTER, **GRID)
    limit, analyses = np.asarray(path.limit[::4]), np.asarray(path.ensembles[1, ::4])
    anomalies = analyses - analyses.mean(axis=1, keepdims=True)
    covs, limits = (np.array([np.cov(x.T) for x in each]) for each in (analyses, limit))
    drifts = np.tanh(analyses @ MODEL.dynamics.drift.matrix.T)
    forecasts = analyses + (drifts + 0.25 * anomalies @ np.linalg.inv(covs)) / 8
    gaps = [_gain(a, 1 / 8) - _gain(b, 0) for a, b in zip(forecasts, limit[1:], strict=False)]
    for quantity, expected in {
        "gain_gap": np.linalg.norm(gaps, 2, axis=(1, 2)) ** 2,
        "spread": np.trace(covs, axis1=1, axis2=2),
        "limit_eigenvalue": np.linalg.eigvalsh(limits)[:, 0],
    }.items():
        close(study.history(quantity).paths[0], expected)


@pytest.mark.slow
def test_the_weight_grows_with_the_limits_spread():
    measure = jk.WeightedError(CONSTANTS)
    study = jk.convergence_study(MODEL, FILTER, replicates=2, measure=measure, **GRID)
    path = jk.coupled_path(MODEL, FILTER, **GRID)
    spreads = np.var(np.asarray(path.limit), axis=1, ddof=1).sum(axis=1)[:-1]
    kappa = 64 * (8 + 0.25) * 8 / 7 / 0.25**2
    rates = 1 / 2 + 1.5 + spreads / 0.25 + kappa * (8 * 8 / 7 + spreads)
    errors = np.sum((path.ensembles[:, -1] - path.limit[-1][None]) ** 2, axis=(1, 2))
    close(study.final[0], np.log(errors) - 2 * rates.sum() / 32)


@pytest.mark.slow
def test_the_exact_reference_leaves_only_sampling_error():
    """With no data, the mean of `n` members misses by the variance over `n`."""
    model = jk.systems.ornstein_uhlenbeck(0.0, observation_cov=1e12)
    study = jk.ensemble_size_study(
        model, jk.mixed(2), [0, 1], members=[4, 16], replicates=4096, key=KEY
    )
    mean_is(study.errors, (1 + 1.5) / 2 / np.array([4, 16]))
