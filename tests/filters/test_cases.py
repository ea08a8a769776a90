"""Faults that users of other filter libraries have met, each with its right value.

Case B is one scalar sample: members {−1, 0, 1}, `g(x) = x`, `cov = 1` and `y = 2`.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxenkf as jk
from jaxenkf.base import traces

from ..support.common import (
    ANALYSES,
    KEY,
    SIGMAS,
    close,
    each_analysis,
    exact_members,
    identity,
    mean_is,
    ring,
    same_trees,
    static_model,
    stay,
    still,
)  # fmt: skip

B = np.array([[-1.0], [0.0], [1.0]])
B_LIKELIHOOD = -1 - np.log(4 * np.pi) / 2  # −2.26551
SQUARE_ROOTS = ANALYSES[2:]


def _analyse(analysis, members=B, cov=1.0, y=(2.0,), **parts):
    filter = jk.EnKF(len(members), analysis, **parts)
    return jk.assimilate(static_model(members, jnp.asarray(cov)), filter, [0], [y], key=KEY)


@each_analysis()
@pytest.mark.parametrize(("cov", "gain"), [(1.0, 0.5), (4.0, 0.2)])
def test_cov_is_a_variance(analysis, cov, gain):
    run = _analyse(analysis, cov=cov)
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
    run, plain = _analyse(analysis, B * scale, scale**2, [2 * scale]), _analyse(analysis)
    close(run.mean, scale, atol=0)
    close(run.variance / scale**2, plain.variance)


@each_analysis()
@pytest.mark.usefixtures("float32")
def test_a_shift_does_not_cancel_in_float32(analysis):
    run = _analyse(analysis, B + 100, y=[102.0])
    assert run.mean.dtype == np.float32
    close(run.log_likelihood, B_LIKELIHOOD, rtol=0, atol=1e-4)
    close(run.mean, 101, rtol=1e-6)


UNIT, CORRELATED = exact_members(4, np.eye(2)), np.array([[1, 0.5], [0.5, 1]])
PAIR = jk.GaspariCohn(1.0, [0, 1], [0, 1])


@each_analysis()
@pytest.mark.parametrize("localization", [None, PAIR], ids=["global", "local"])
@pytest.mark.slow_except("global", "local-ETKF")
def test_one_missing_component_keeps_the_other(analysis, localization):
    for y, mean in (([2, np.nan], [1, 0]), ([np.nan, 2], [0, 1])):
        run = _analyse(analysis, UNIT, CORRELATED, y, localization=localization)
        close(run.mean[0], mean)
        close(run.log_likelihood, B_LIKELIHOOD)


@each_analysis()
@pytest.mark.slow_except("ETKF")
def test_missing_values_do_not_poison_gradients(analysis):
    def score(scale, y):
        run = _analyse(analysis, UNIT, scale * CORRELATED, y)
        return run.log_likelihood + run.mean.sum()

    records = np.array([[2, np.nan], [np.nan, np.nan], [1.0, 3.0]])
    mapped = jax.jit(jax.vmap(jax.grad(score), (None, 0)))(1.0, records)
    close(mapped, [(score(1 + 1e-5, y) - score(1 - 1e-5, y)) / 2e-5 for y in records], rtol=1e-7)
    close(mapped[:2], [0.25 - 0.5, 0])


@each_analysis()
@pytest.mark.parametrize("inflation", [1.1, jk.RTPS(0.5)], ids=["factor", "RTPS"])
@pytest.mark.slow_except("factor-ETKF", "RTPS-DEnKF")
def test_inflation_rests_without_data(analysis, inflation):
    filter = jk.EnKF(3, analysis, inflation=inflation)
    run = jk.assimilate(static_model(B), filter, np.arange(100), np.full(100, np.nan), key=KEY)
    close(run.variance, 1)
    assert run.log_likelihood == 0


@each_analysis()
@pytest.mark.slow_except("ETKF")
def test_neutral_settings_give_the_plain_filter(analysis):
    members, y = np.random.default_rng(0).normal(size=(4, 5)), np.arange(5.0)
    cov = 0.5 ** np.abs(y[:, None] - y)
    plain = _analyse(analysis, members, cov, y)
    neutral = _analyse(
        analysis, members, cov, y, inflation=jnp.ones(()), localization=ring(np.inf, 5)
    )
    close(neutral.mean, plain.mean)
    close(neutral.state.ensemble, plain.state.ensemble)
    close(neutral.log_likelihood, plain.log_likelihood)


def test_time_reaches_the_users_functions():
    step = jk.Transition(lambda t0, t1, x, key: x + t1)
    model = jk.Model(step, jk.Samples(lambda t, x: x + 10 * t, 1e-20), jk.Gaussian([0.0], 0.0))
    simulation = jk.simulate(model, [0, 1, 2], key=KEY)
    close(simulation.states[:, 0], [0, 1, 3])
    close(simulation.observations[:, 0], [0, 11, 23], atol=1e-8)
    run = jk.assimilate(model, jk.classical(3), [0, 1, 2], [0, 11, 23], key=KEY)
    close(run.mean[:, 0], [0, 1, 3])
    close(run.diagnostics.innovation, 0)


def _one_then_ten(t):
    return jnp.where(t < 1.5, 1.0, 10.0)


@pytest.mark.parametrize(
    "dynamics", [jk.Transition(stay, _one_then_ten), jk.SDE(still, lambda t: _one_then_ten(t + 1))]
)
@each_analysis((jk.PerturbedObs(), *SQUARE_ROOTS))
@pytest.mark.slow_except("ETKF")
def test_a_covariance_varies_in_time(dynamics, analysis):
    model = jk.Model(dynamics, jk.Samples(identity, 1.0), jk.Gaussian([0.0], 1.0))
    run = jk.assimilate(model, jk.EnKF(20_000, analysis), [0, 1, 2], np.zeros(3), key=KEY)
    close(run.variance[:, 0], [0.5, 0.6, 0.91379], rtol=SIGMAS * (2 / 20_000) ** 0.5)


def test_deterministic_noise_follows_a_varying_covariance_exactly():
    model = jk.Model(jk.Transition(stay, _one_then_ten), jk.Samples(identity, 1.0), jk.Ensemble(B))
    filter = jk.EnKF(3, jk.ETKF(), jk.DeterministicNoise())
    run = jk.assimilate(model, filter, [0, 1, 2], np.zeros(3), key=KEY)
    close(run.variance[:, 0], [0.5, 0.6, 10.6 / 11.6])


@pytest.mark.parametrize("substeps", [1, 4])
def test_uneven_gaps(substeps):
    dynamics = jk.SDE(still, 1.0, substeps=substeps)
    model = jk.Model(dynamics, jk.Samples(identity, 1.0), jk.Gaussian([0.0], 0.0))
    run = jk.assimilate(model, jk.classical(20_000), [0, 0.1, 2.6], [np.nan] * 3, key=KEY)
    close(run.variance[:, 0], [0, 0.1, 2.6], rtol=SIGMAS * (2 / 20_000) ** 0.5)


def test_a_step_that_does_not_fit_is_refused():
    with pytest.raises(ValueError, match=r"0\.3.*fit are 0\.333.* or 0\.25"):
        jk.convergence_study(
            jk.systems.bounded(), jk.classical(8),
            horizon=1, steps=[0.3], reference_step=0.01, replicates=2, key=KEY,
        )  # fmt: skip


@each_analysis()
@pytest.mark.slow_except("DEnKF")
def test_singular_model_noise(analysis):
    model = jk.Model(
        jk.SDE(still, np.ones((2, 2))), jk.Samples(identity, 1.0), jk.Gaussian([0, 0], 0)
    )
    run = jk.assimilate(model, jk.EnKF(5, analysis), [0, 1, 2], np.ones((3, 2)), key=KEY)
    close(run.state.ensemble[:, 0], run.state.ensemble[:, 1])
    assert np.all(run.variance[1:] > 0.01)


@each_analysis()
@pytest.mark.slow_except("ETKF")
def test_a_collapsed_ensemble_stays(analysis):
    assert np.all(_analyse(analysis, 0 * B + 3).state.ensemble == 3)
    assert np.all(_analyse(analysis, 0 * B + 3, inflation=jk.RTPS(0.5)).state.ensemble == 3)


@pytest.mark.parametrize("dynamics", [jk.SDE(still, 1.0), jk.Transition(stay, 1.0)])
def test_deterministic_noise_reports_a_collapsed_ensemble(dynamics):
    model = jk.Model(dynamics, jk.Samples(identity, 1.0), jk.Ensemble(0 * B + 3))
    with pytest.raises(jk.BreakdownError, match=r"time 1 .*singular"):
        jk.assimilate(model, jk.modified(3), [0, 1], [2.0, 2.0], key=KEY)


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


@each_analysis()
@pytest.mark.slow_except("EAKF")
def test_equal_sizes_are_not_confused(analysis):
    rng = np.random.default_rng(0)
    model = jk.Model(
        jk.SDE(jk.Linear(rng.normal(size=(3, 3))), [1.0, 2.0, 3.0]),
        jk.Samples(jk.Linear(rng.normal(size=(3, 3))), [3.0, 1.0, 2.0]),
        jk.Ensemble(rng.normal(size=(3, 3))),
    )
    arguments, records = (model, jk.EnKF(3, analysis), [0, 0.1, 0.2]), rng.normal(size=(3, 3, 3))
    stacked = jk.assimilate(*arguments, records, key=KEY, replicates=3)
    close(stacked.mean[0], jk.assimilate(*arguments, records[0], key=KEY).mean)
    for index, record in enumerate(records):
        close(
            stacked.mean[index],
            jk.assimilate(*arguments, record, key=KEY, replicates=3).mean[index],
        )


@each_analysis()
@pytest.mark.slow_except("PerturbedObs")
def test_one_bad_replicate_spoils_no_other(analysis):
    model = jk.Model(
        jk.SDE(lambda t, x: -(x**3), 0.1), jk.Samples(identity, 0.1), jk.Gaussian([0], 0.1)
    )
    records, times = np.zeros((8, 12, 1)), 0.1 * np.arange(12)
    sound = jk.assimilate(model, jk.EnKF(4, analysis), times, records, key=KEY, replicates=8)
    records[5, 1] = 1e200
    mixed = jk.assimilate(model, jk.EnKF(4, analysis), times, records, key=KEY, replicates=8)
    others = np.arange(8) != 5
    np.testing.assert_array_equal(mixed.ok, others)
    same_trees(mixed.mean[others], sound.mean[others], rtol=0, atol=0)
    assert "1 of 8 runs broke down" in str(mixed)


@each_analysis()
def test_no_matrix_is_square_in_the_observations_or_the_state(analysis):
    size = 20_000
    model = jk.Model(
        jk.SDE(still, 0.1), jk.Samples(identity, np.ones(size)), jk.Gaussian(np.zeros(size), 1.0)
    )

    def run(record):
        arguments = model, jk.EnKF(20, analysis, inflation=jk.RTPS(0.5)), [0, 1], record
        return jk.assimilate(*arguments, key=KEY), jk.smooth(*arguments, key=KEY)

    equations = traces.equations(jax.make_jaxpr(run)(np.zeros((2, size))))
    assert max(traces.size(x) for equation, _ in equations for x in equation.outvars) <= 80 * size


@pytest.mark.usefixtures("float32")
def test_large_times_keep_their_digits_in_float32():
    times, sample = 1.7e9 + np.arange(3.0), jk.Samples(identity, 1.0)
    model = jk.Model(jk.SDE(lambda t, x: jnp.ones(1)), sample, jk.Gaussian([0.0], 0.0))
    assert jk.simulate(model, times, key=KEY).states[:, 0].tolist() == [0, 1, 2]
    run = jk.assimilate(model, jk.classical(3), times, [np.nan] * 3, key=KEY)
    later = jk.assimilate(model, jk.classical(3), times + 3, [np.nan] * 3, key=KEY, start=run.state)
    assert [*run.mean[:, 0], *later.mean[:, 0]] == [0, 1, 2, 3, 4, 5]
    with pytest.raises(ValueError, match="Shift the times"):
        jk.simulate(jk.Model(jk.Transition(stay), sample, model.prior), times, key=KEY)
