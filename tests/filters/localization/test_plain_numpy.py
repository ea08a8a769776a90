"""Localized analyses, against their papers' formulas in plain NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxenkf as jk
from jaxenkf import reference

from ...support.common import KEY, close, each_analysis, ring, static_model
from ...support.mistakes import run_with
from ...support.scalar import analyse_once

RNG = np.random.default_rng(0)
PLACES = RNG.uniform(-10, 10, (70, 2))  # more than one block of variables
SEEN = np.arange(0, 70, 3)
MEMBERS, Y, NOISE = RNG.normal(size=(5, 70)), RNG.normal(size=24), RNG.uniform(0.5, 2, 24)
Y[4] = np.nan


def _weights(period):
    gaps = np.abs(PLACES[:, None] - PLACES[SEEN])
    gaps = np.minimum(gaps, np.abs(np.asarray(period or np.inf) - gaps))
    return reference.gaspari_cohn(np.linalg.norm(gaps, axis=-1) / 2.5)


def _textbook(update, period):
    """On the observations that are there."""
    there = ~np.isnan(Y)
    seen, rho = SEEN[there], _weights(period)[:, there]
    tapers = (rho,) if update is reference.letkf else (rho, rho[seen])
    return update(MEMBERS, MEMBERS[:, seen], Y[there], np.diag(NOISE[there]), *tapers)


def _local_run(analysis, localization):
    model = static_model(MEMBERS, NOISE, lambda t, x: x[::3])
    return jk.assimilate(model, jk.EnKF(5, analysis, localization=localization), [0], [Y], key=KEY)


@pytest.mark.parametrize("period", [None, (20, np.inf)], ids=["plane", "cylinder"])
@pytest.mark.parametrize(
    ("analysis", "plain"),
    [(jk.DEnKF(), reference.denkf), (jk.ETKF(), reference.letkf), (jk.EAKF(), reference.eakf)],
)
@pytest.mark.slow_except("cylinder")
def test_localized_analyses(analysis, plain, period):
    run = _local_run(analysis, jk.GaspariCohn(2.5, PLACES, PLACES[SEEN], period))
    close(run.state.ensemble, _textbook(plain, period))


@pytest.mark.slow
def test_localized_perturbed_observations_move_the_mean_by_the_tapered_gain():
    run = _local_run(jk.PerturbedObs(center=True), jk.GaspariCohn(2.5, PLACES, PLACES[SEEN], 20))
    close(run.mean[0], _textbook(reference.denkf, 20).mean(axis=0))


def test_the_letkfs_likelihood_is_the_sum_of_the_marginal_ones():
    run = _local_run(jk.ETKF(), jk.GaspariCohn(2.5, PLACES, PLACES[SEEN], max_half_width=4))
    close(run.state.ensemble, _textbook(reference.letkf, None))
    total = MEMBERS.var(axis=0, ddof=1)[SEEN] + NOISE
    misfits = (Y - MEMBERS.mean(axis=0)[SEEN]) ** 2 / total + np.log(2 * np.pi * total)
    close(run.log_likelihood, -np.nansum(misfits) / 2)


@each_analysis()
@pytest.mark.slow_except("ETKF")
def test_neutral_settings_give_the_plain_filter(analysis):
    members, y = np.random.default_rng(0).normal(size=(4, 5)), np.arange(5.0)
    cov = 0.5 ** np.abs(y[:, None] - y)
    plain = analyse_once(analysis, members, cov, y)
    neutral = analyse_once(
        analysis, members, cov, y, inflation=jnp.ones(()), localization=ring(np.inf, 5)
    )
    close(neutral.mean, plain.mean)
    close(neutral.state.ensemble, plain.state.ensemble)
    close(neutral.log_likelihood, plain.log_likelihood)


def test_a_traced_half_width_is_never_cut_off_in_silence():
    @jax.jit
    def run(width):
        filter = jk.EnKF(4, jk.ETKF(), localization=ring(width, 2, max_half_width=0.3))
        return run_with(filter, options={"throw": False}).ok

    assert run(0.3)
    assert not run(0.6)
