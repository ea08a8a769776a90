"""On a linear model the iterative smoother is the ETKF and its lagged smoother."""

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxenkf as jk

from ...support.common import KEY, close, same_trees

F, H = np.array([[0.9, 0.4], [-0.3, 0.8]]), np.array([[1.0, 0.5], [0.0, 1.0]])
TIMES, INPUTS = np.arange(8.0), np.cos(np.arange(8))
RECORD = np.random.default_rng(0).normal(size=(8, 2))
RECORD[2], RECORD[5, 0] = np.nan, np.nan


def _step(t0, t1, x, key, inputs):
    return F @ x + inputs * t1


def _model(cov=0.1, noise=0.5):
    observation = jk.Samples(jk.Linear(H), noise)
    return jk.Model(jk.Transition(_step, cov), observation, jk.Gaussian(np.zeros(2), 1.0))


def _run(filter, part=slice(None), model=None, call=jk.assimilate, **options):
    rows = TIMES[part], RECORD[part]
    return call(model or _model(), filter, *rows, inputs=INPUTS[part], key=KEY, **options)


def _same_runs(ours, theirs, **tolerances):
    def parts(run):
        return run.mean, run.variance, run.state.ensemble, run.diagnostics[1:]

    same_trees(parts(ours), parts(theirs), **tolerances)


LAGGED = jk.IEnKS(5, lag=3, inflation=1.1, rotate=True)
PLAIN = jk.EnKF(5, jk.ETKF(rotate=True), inflation=1.1)


@pytest.mark.parametrize("lag", [1, 3])
@pytest.mark.slow_except("1")
def test_it_is_the_etkf_with_the_same_model_noise(lag):
    run = _run(jk.IEnKS(5, lag, inflation=1.1, rotate=True))
    _same_runs(run, _run(PLAIN))
    # A second pass shows that the first was right, and a row with no data needs none.
    assert run.iterations.tolist() == [2, 2, 1, 2, 2, 2, 2, 2]
    assert run.converged.all()
    assert run.warnings == _run(PLAIN).warnings


@pytest.mark.slow
def test_precise_sensors_change_nothing():
    model = _model(noise=1e-10)
    _same_runs(_run(LAGGED, model=model), _run(PLAIN, model=model), rtol=1e-6, atol=1e-8)


@pytest.mark.slow
def test_it_smooths_as_the_etkf_does():
    ours = _run(jk.IEnKS(5, 3), call=jk.smooth)
    theirs = _run(jk.EnKF(5, jk.ETKF()), call=jk.smooth, lag=3)
    same_trees((ours.mean, ours.variance), (theirs.mean, theirs.variance))


@pytest.mark.slow
def test_with_finite_size_and_an_outlier_limit():
    parts = {"inflation": jk.FiniteSize(), "outlier_limit": 3.0}
    ours, theirs = _run(jk.IEnKS(5, 2, **parts)), _run(jk.EnKF(5, jk.ETKF(), **parts))
    _same_runs(ours, theirs, rtol=1e-7)
    close(ours.inflation, theirs.inflation, rtol=1e-7)
    assert ours.rejected.any()
    assert np.array_equal(ours.rejected, theirs.rejected)


@pytest.mark.slow
def test_a_saved_state_goes_on_as_the_unbroken_run(tmp_path):
    _run(LAGGED, slice(4)).state.save(tmp_path / "state.npz")
    later = _run(LAGGED, slice(4, None), start=jk.load(tmp_path / "state.npz"))
    close(later.mean, _run(LAGGED).mean[4:])


@pytest.mark.slow
def test_an_ensemble_that_was_changed_by_hand_is_used():
    def moved(filter):
        state = _run(filter, slice(4)).state
        state = eqx.tree_at(lambda state: state.ensemble, state, state.ensemble + 1)
        return _run(filter, slice(4, None), start=state).mean

    close(moved(LAGGED), moved(PLAIN))


@pytest.mark.slow
def test_without_model_noise_the_gradient_is_the_etkfs():
    def slope(filter):
        return jax.jit(jax.grad(lambda x: _run(filter, model=_model(0, x)).log_likelihood))(0.5)

    close(slope(jk.IEnKS(5, 2, inflation=1.1)), slope(PLAIN), rtol=1e-7)
