"""The iterative smoother where one pass is not enough."""

import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.stats

import jaxenkf as jk

from ...support.common import KEY, SIGMAS, close, exact_members, identity

pytestmark = pytest.mark.heavy
MEMBERS = 1 + exact_members(4, [[0.25]])


def _cube(t0, t1, x, key):
    return x**3


def _arguments(step=_cube, prior=None, noise=1e-6, **options):
    model = jk.Model(
        jk.Transition(step), jk.Samples(identity, noise), prior or jk.Ensemble(MEMBERS)
    )
    return model, jk.IEnKS(4, **options), [0, 1], [np.nan, 8.0]


def test_it_finds_the_mode_and_says_when_it_has_not():
    def cost(x):
        return (x - 1) ** 2 / 0.25 + (x**3 - 8) ** 2 / 1e-6

    mode = scipy.optimize.minimize_scalar(cost, (1, 3), tol=1e-12).x
    smoothed = jk.smooth(*_arguments(), key=KEY)
    close(smoothed.mean[0], mode, rtol=1e-7)
    close(smoothed.variance[0], 1 / (4 + (3 * mode**2) ** 2 / 1e-6), rtol=1e-3)
    assert smoothed.warnings == ()
    hurried = jk.assimilate(*_arguments(iterations=2), key=KEY)
    assert hurried.converged.tolist() == [True, False]
    assert any("did not converge in 1 of 2 rows (1)" in x for x in hurried.warnings)


@pytest.mark.slow
def test_an_outside_simulator_on_a_structured_state_is_run_only_until_it_has_converged():
    calls = []

    def step(t0, t1, x, rng):
        calls.append(t1)
        return {"level": np.power(x["level"], 3)}

    observation = jk.Samples(lambda t, x: x["level"], 1e-6)
    prior = jk.Ensemble({"level": MEMBERS[:, 0]})
    model = jk.Model(jk.Transition(jk.external(step)), observation, prior)
    run = jk.assimilate(model, jk.IEnKS(4, iterations=50), [0, 1], [np.nan, 8.0], key=KEY)
    close(run.mean["level"][1], 8, rtol=1e-6)
    # One more run carries the result forward, and one shows that the simulator is not random.
    assert len(calls) == 4 * (run.iterations[1] + 2) < 4 * 15


def _noisy(t0, t1, x, key):
    return x + jax.random.normal(key, x.shape)


def test_a_step_that_reads_its_key_is_refused():
    with pytest.raises(ValueError, match=r"draws from its key.*`cov`"):
        jk.assimilate(*_arguments(_noisy), key=KEY)


@pytest.mark.slow
def test_so_is_an_outside_simulator_that_draws():
    step = jk.external(lambda t0, t1, x, rng: x + rng.normal(size=x.shape))
    with pytest.raises(jk.BreakdownError, match="draws random numbers"):
        jk.assimilate(*_arguments(step, noise=1.0, iterations=2), key=KEY)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lag": 0}, "`lag` must be at least 1"),
        ({"iterations": 0}, "`iterations` must be at least 1"),
        ({"tolerance": -1.0}, "`tolerance` must lie in"),
        ({"inflation": jk.RTPS(0.5)}, "`inflation` must be one number or FiniteSize"),
        ({"inflation": np.ones(3)}, "`inflation` must be one number or FiniteSize"),
        ({"localization": jk.GaspariCohn(1.0, [0], [0])}, "no `localization`: the flow"),
        ({"max_failed": 1}, "no `max_failed`"),
    ],
)
def test_what_it_cannot_do_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        jk.IEnKS(4, **options)


def test_another_lag_is_refused():
    with pytest.raises(ValueError, match="its own lag of 1"):
        jk.smooth(*_arguments(), key=KEY, lag=2)


@pytest.mark.slow
def test_tune_fits_its_inflation():
    model, times = jk.systems.lorenz63(substeps=5), 0.05 * np.arange(60)
    record = jk.simulate(model, times, key=KEY).observations
    filter = jk.IEnKS(5, iterations=3, inflation=2.0)
    fit = jk.tune(model, filter, times, record, where=lambda m, f: f.inflation, key=KEY, steps=10)
    assert fit.filter.inflation < 1.8
    assert fit.losses[fit.best] < fit.losses[0]


REPLICATES = 8
PUBLISHED = {
    "Lorenz-63": (jk.systems.lorenz63(substeps=25), 0.25, jk.IEnKS(10, 1, 10, 1.02, True), 0.31),
    "a row every 0.6": (
        jk.systems.lorenz96(substeps=12),
        0.6,
        jk.IEnKS(25, 1, 10, 1.2, True),
        0.46,
    ),
    "lag 4": (jk.systems.lorenz96(substeps=4), 0.2, jk.IEnKS(20, 4, 10, jk.FiniteSize(2.0)), 0.31),
}


@pytest.mark.parametrize("name", PUBLISHED)
@pytest.mark.slow
def test_published_scores(name):
    """A listed score is one run's, given to two digits. The ETKF scores twice as much, or more."""
    model, gap, filter, listed = PUBLISHED[name]
    times = gap * np.arange(1000 if model.dimension == 3 else 250)
    twin = jk.twin_experiment(model, filter, times, replicates=REPLICATES, key=KEY, burn_in=16.0)
    scatter = scipy.stats.median_abs_deviation(twin.rmse, scale="normal")
    margin = SIGMAS * scatter * (1 + np.pi / 2 / REPLICATES) ** 0.5 + 0.005
    assert abs(np.median(twin.rmse) - listed) < min(margin, 0.17 * listed)
    assert np.max(twin.rmse) < 2 * listed
    assert twin.warnings == ()
