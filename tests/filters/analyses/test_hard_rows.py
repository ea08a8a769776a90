"""Rows that the normal equations get wrong, through `assimilate`."""

import jax
import numpy as np
import pytest

import jaxenkf as jk

from ...support.common import ANALYSES, KEY, close, each_analysis, exact_members, static_model
from ...support.scalar import B

TWICE = jk.Linear(np.ones((2, 1)))
each_place = pytest.mark.parametrize(
    "taper", [None, jk.GaspariCohn(1.0, [0], [0, 0])], ids=["global", "local"]
)


class Centred(jk.GainAnalysis):
    """Perturbations that are fixed, and have exactly the noise's mean and covariance."""

    def innovations(self, evidence, noise):
        errors = np.array([1.0, -2.0, 1.0])[:, None] * np.ones((1, 2)) / 6**0.5
        return evidence.innovation[None] + errors - evidence.predicted


def _once(analysis, members, g, y, cov=1.0, taper=None, **options):
    filter = jk.EnKF(len(members), analysis, localization=taper)
    return jk.assimilate(static_model(members, cov, g), filter, [0], [y], key=KEY, **options)


def _doubts_rounding(run):
    return any(sentence.startswith("Rounding") for sentence in run.warnings)


@each_analysis((Centred(), jk.ETKF(), jk.EAKF()))
@each_place
@pytest.mark.slow_except("local-Centred")
def test_a_wide_prior_seen_twice(analysis, taper):
    run = _once(analysis, 1e6 * B, TWICE, [1, 3], taper=taper)
    close(run.mean, 2, rtol=1e-8)
    close(run.variance, 0.5, rtol=1e-8)
    assert run.warnings == ()


@each_analysis(ANALYSES[::2])
@pytest.mark.usefixtures("float32")
@pytest.mark.slow
def test_a_wide_prior_in_float32_among_replicates_that_need_no_care(analysis):
    widths, record = np.array([1e3, 1.0, 1e3]), np.array([[1.0, 3.0]])
    members = widths[:, None, None] * exact_members(100, [[1.0]])[None]

    def run(prior):
        model = jk.Model(jk.SDE(lambda t, x: x), jk.Samples(TWICE, 1.0), jk.Ensemble(prior))
        found = jk.assimilate(model, jk.EnKF(100, analysis), [0], record, key=KEY, replicates=2)
        return found.mean, found.variance

    mean, variance = (np.reshape(x, (3, 2)) for x in jax.vmap(run)(members))
    close(mean, np.tile([[2], [4 / 3], [2]], 2), rtol=1e-3)
    # A sample variance of 100 perturbations has a relative standard error of a seventh.
    close(variance[0], 0.5, rtol=1e-3 if isinstance(analysis, jk.ETKF) else 4 / 7)


@each_analysis(ANALYSES[1:3])
@pytest.mark.slow_except("ETKF")
def test_one_precise_sensor(analysis):
    g, cov = jk.Linear(np.array([[1.0, 0], [0, 1], [0, 1]])), np.array([1e-12, 1, 1])
    run = _once(analysis, exact_members(3, np.eye(2)), g, [1, 2, 2], cov)
    close(run.log_likelihood, -(1 + 8 / 3 + np.log(3) + 3 * np.log(2 * np.pi)) / 2)  # −5.139
    close(run.mean[0], [1, 4 / 3])
    assert run.warnings == ()


@pytest.mark.usefixtures("float32")
def test_a_run_says_when_float32_is_too_coarse():
    def run(members, y, offset=0.0):
        g = jk.Linear(np.array([[1.0, -1.0]]))
        return _once(jk.ETKF(), np.hstack([members + offset, 0 * B + offset]), g, [y])

    assert not _doubts_rounding(run(1e3 * B, 2.0))
    assert _doubts_rounding(run(1e7 * B, 2.0))  # a member's rounding is the noise's size
    assert _doubts_rounding(run(B + 1e7, 1e7))  # so is the observation's
    assert _doubts_rounding(run(1e3 * B, 2.0, offset=1e7))  # and that of the result
