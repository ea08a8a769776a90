"""Each inflation through `start=`, saved states and both smoothers."""

import jax
import numpy as np
import pytest
import xarray as xr

import jaxenkf as jk

from ...support.common import ANALYSES, KEY, close, identity, mean_is, ring, static_model, stay

MEMBERS = np.random.default_rng(0).normal(size=(6, 4))
FACTORS = np.array([1.0, 1.1, 1.3, 0.9])
MIXING = 0.7 * np.eye(4) + 0.4 * np.roll(np.eye(4), 1, axis=1)
MODEL = jk.Model(
    jk.Transition(lambda t0, t1, x, key: MIXING @ x),
    jk.Samples(identity, 0.5),
    jk.Ensemble(MEMBERS),
)
TIMES, RECORD = np.arange(6.0), 3 * np.sin(np.arange(24.0)).reshape(6, 4)
RECORD[2], RECORD[4, 1] = np.nan, np.nan
PARTS = {
    "adaptive": jk.AdaptiveInflation(0.5, 1.1),
    "finite": jk.FiniteSize(),
    "additive": jk.Additive(0.2),
    "factors": FACTORS,
}
# Each inflation meets another analysis, and every other one a taper.
PAIRS = [
    pytest.param(PARTS[name], analysis, local, id=name + "-local" * local)
    for name, analysis, local in zip(PARTS, ANALYSES, (True, False) * 2, strict=True)
]


@pytest.mark.parametrize(("inflation", "analysis", "local"), PAIRS)
@pytest.mark.slow_except("adaptive-local")
def test_a_saved_state_goes_on_as_the_unbroken_run(inflation, analysis, local, tmp_path):
    filter = jk.EnKF(6, analysis, inflation=inflation, localization=ring(1.0, 4) if local else None)
    whole = jk.assimilate(MODEL, filter, TIMES, RECORD, key=KEY)
    jk.assimilate(MODEL, filter, TIMES[:3], RECORD[:3], key=KEY).state.save(tmp_path / "state.npz")
    start = jk.load(tmp_path / "state.npz")
    rest = jk.assimilate(MODEL, filter, TIMES[3:], RECORD[3:], key=KEY, start=start)
    close(rest.state.ensemble, whole.state.ensemble)
    if isinstance(inflation, jk.AdaptiveInflation | jk.FiniteSize):
        close(rest.inflation, whole.inflation[3:])
        close(whole.inflation[2], 1)  # a row with no data
        assert whole.inflation[3:].mean() > 1.1
        assert (np.ptp(whole.inflation[-1]) > 0) == local


@pytest.mark.slow
@pytest.mark.parametrize("name", ["finite", "additive"])
def test_a_lagged_smoother_regresses_the_past_as_it_was_on_the_inflated_forecast(name):
    filter, times, record = jk.EnKF(6, jk.ETKF(), inflation=PARTS[name]), TIMES[:2], RECORD[:2]
    run = jk.assimilate(MODEL, filter, times, record, key=KEY, save=identity)
    past = np.asarray(run.saved[0]) - run.mean[0][None]
    forecast = past @ MIXING.T * (1 if run.inflation is None else run.inflation[1][None])
    gain = past.T @ forecast / 5 @ np.linalg.inv(forecast.T @ forecast / 5 + 0.5 * np.eye(4))
    expected = run.mean[0] + gain @ (record[1] - MIXING @ run.mean[0])
    for lag in (1, None):
        smoothed = jk.smooth(MODEL, filter, times, record, key=KEY, lag=lag)
        close(smoothed.mean, [expected, run.mean[1]], rtol=1e-8)
        close(smoothed.variance[1], run.variance[1])


def _analysed(inflation, model=static_model(MEMBERS), **options):
    filter = jk.EnKF(6, jk.DEnKF(), inflation=inflation)
    return jk.assimilate(model, filter, [2.0], RECORD[:1], key=KEY, **options)


def test_labelled_factors_scale_their_own_variables():
    sites = list("abcd")
    prior = jk.Ensemble(xr.DataArray(MEMBERS, {"site": sites}, ("member", "site")))
    model = jk.Model(jk.Transition(stay), jk.Samples(identity, 1.0), prior)
    backwards = xr.DataArray(FACTORS[::-1], {"site": sites[::-1]})
    run, plain = _analysed(backwards, model), _analysed(0 * backwards + 1, model)
    close(run.mean, plain.mean)
    close(run.variance[0], FACTORS**2 * plain.variance[0])


@pytest.mark.parametrize("form", ["matrix", "function"])
@pytest.mark.slow_except("matrix")
def test_additive_noise_has_its_covariance_and_leaves_the_mean(form):
    cov = MIXING @ MIXING.T
    part = jk.Additive(cov if form == "matrix" else lambda t: t * cov / 2)
    noise = _analysed(part, replicates=2000).state.ensemble - np.asarray(
        _analysed(1.0).state.ensemble
    )
    close(noise.mean(axis=1), 0)
    mean_is(noise.mT @ noise / 5, cov)


@pytest.mark.slow
def test_a_variable_of_a_field_that_is_out_of_reach_is_left_alone():
    members = {"near": MEMBERS[:, :2], "far": MEMBERS[:, 2:].reshape(6, 1, 2)}
    model = jk.Model(
        jk.Transition(stay), jk.Samples(lambda t, x: x["near"], 0.5), jk.Ensemble(members)
    )
    taper = jk.GaspariCohn(1.0, [50, 51, 0, 1], [0, 1])
    filter = jk.EnKF(6, jk.DEnKF(), inflation=PARTS["adaptive"], localization=taper)
    with jax.enable_x64(False):
        run = jk.assimilate(model, filter, TIMES, RECORD[:, :2], key=KEY)
    close(run.state.ensemble["far"], members["far"], rtol=1e-6)
    close(run.inflation["far"], np.ones((6, 1, 2)))
    assert run.inflation["near"][-1].min() > 1


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: jk.AdaptiveInflation(0.0), "`deviation`"),
        (lambda: jk.AdaptiveInflation(initial=-1.0), "`initial`"),
        (lambda: jk.FiniteSize(np.nan), "`certainty`"),
        (lambda: jk.Additive(-1.0), "`Additive.cov` has a variance"),
        (lambda: _analysed(jk.Additive(np.ones(3))), "`Additive.cov` has shape"),
        (lambda: _analysed(jk.Additive(np.tri(4))), "`Additive.cov` is not symmetric"),
        (lambda: _analysed(np.ones(3)), "`inflation`"),
        (lambda: jk.EnKF(6, inflation=jk.AdaptiveInflation()).limit(), "no continuous limit"),
    ],
)
def test_a_mistake_is_named(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()
