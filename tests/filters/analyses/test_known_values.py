"""One analysis, against values worked out by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxenkf as jk

from ...support.common import (
    ANALYSES,
    KEY,
    close,
    each_analysis,
    exact_members,
    mean_is,
    static_model,
)
from ...support.scalar import B_LIKELIHOOD, SQUARE_ROOTS, B, analyse_once

RNG = np.random.default_rng(0)
MEMBERS, Y, NOISE = RNG.normal(size=(5, 70)), RNG.normal(size=24), RNG.uniform(0.5, 2, 24)
Y[4] = np.nan


@each_analysis()
@pytest.mark.parametrize(("cov", "gain"), [(1.0, 0.5), (4.0, 0.2)])
def test_cov_is_a_variance(analysis, cov, gain):
    run = analyse_once(analysis, cov=cov)
    close(run.mean, 2 * gain)
    close(run.log_likelihood, -2 / (1 + cov) - np.log(2 * np.pi * (1 + cov)) / 2)
    close(run.diagnostics.innovation, 2)
    close(run.diagnostics.innovation_variance, 1 + cov)
    if not isinstance(analysis, jk.PerturbedObs):
        close(run.variance, (1 - gain / 2) ** 2 if isinstance(analysis, jk.DEnKF) else 1 - gain)


@pytest.mark.parametrize("center", [False, True])
def test_perturbations_have_the_observations_variance(center):
    filter = jk.EnKF(3, jk.PerturbedObs(center))
    run = jk.assimilate(static_model(B, 4.0), filter, [0], [2.0], key=KEY, replicates=4096)
    mean_is(run.mean, 0.4)
    mean_is(run.variance, 0.64 + 0.16 * (1.5 if center else 1))


@each_analysis()
@pytest.mark.parametrize("scale", [1e-6, 1e-30, 1e30])
def test_there_is_no_jitter_or_absolute_tolerance(analysis, scale):
    run, plain = analyse_once(analysis, B * scale, scale**2, [2 * scale]), analyse_once(analysis)
    close(run.mean, scale, atol=0)
    close(run.variance / scale**2, plain.variance)


@each_analysis()
@pytest.mark.usefixtures("float32")
def test_a_shift_does_not_cancel_in_float32(analysis):
    run = analyse_once(analysis, B + 100, y=[102.0])
    assert run.mean.dtype == np.float32
    close(run.log_likelihood, B_LIKELIHOOD, rtol=0, atol=1e-4)
    close(run.mean, 101, rtol=1e-6)


@each_analysis()
@pytest.mark.slow_except("ETKF")
def test_a_collapsed_ensemble_stays(analysis):
    assert np.all(analyse_once(analysis, 0 * B + 3).state.ensemble == 3)
    assert np.all(analyse_once(analysis, 0 * B + 3, inflation=jk.RTPS(0.5)).state.ensemble == 3)


@each_analysis(SQUARE_ROOTS)
@pytest.mark.parametrize("copies", [1, 12], ids=["observation space", "ensemble space"])
def test_the_gradient_at_repeated_eigenvalues(analysis, copies):
    def variance(cov):  # many poor copies of an observation are worth one good one
        model = static_model(
            exact_members(10, [[1.0]]), copies * cov, lambda t, x: jnp.tile(x, copies)
        )
        run = jk.assimilate(model, jk.EnKF(10, analysis), [0], np.full((1, copies), 2), key=KEY)
        return run.variance.sum()

    close(jax.jit(jax.grad(variance))(1.0), 0.25)


@pytest.mark.slow
def test_a_rotation_mixes_the_members_and_keeps_their_moments():
    model = static_model(MEMBERS[:, :3])
    plain, mixed = (
        np.asarray(jk.assimilate(model, jk.EnKF(5, a), [0], [Y[:3]], key=KEY).state.ensemble)
        for a in (jk.EAKF(), jk.EAKF(rotate=True))
    )
    close(np.cov(mixed.T), np.cov(plain.T))
    close(mixed.mean(axis=0), plain.mean(axis=0))
    assert np.abs(mixed - plain).max() > 0.1


class Damped(jk.GainAnalysis):
    def innovations(self, evidence, noise):
        return evidence.innovation[None] - evidence.predicted / 2


@pytest.mark.slow
def test_an_analysis_from_outside_gets_localization_and_a_limit():
    model, times = jk.systems.linear(), 0.1 * np.arange(5)
    record = jk.simulate(model, times, key=KEY).observations
    ours, theirs = (
        jk.EnKF(4, analysis, localization=jk.GaspariCohn(1.0, [0, 1], [0, 1])).limit()
        for analysis in (ANALYSES[1], Damped())
    )
    close(*(jk.assimilate(model, f, times, record, key=KEY).mean for f in (ours, theirs)))
