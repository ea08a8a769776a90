"""Smoothing where the dynamics contract, the prior is wide, or the flow outruns the taper."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxenkf as jk

from ...support import exact
from ...support.common import KEY, close, exact_members, ring

ROWS = np.arange(30)
MIXING, LINE = np.array([[0.6, 0.4], [0.4, 0.6]]), np.array([[1.0, 1.0], [0.0, 1.0]])
FILTER = jk.EnKF(10, jk.ETKF())
each_form = pytest.mark.parametrize("lag", [None, 30], ids=["backward", "lagged"])


class Map(jk.Linear):
    def __call__(self, t0, t1, x, key):
        return self.matrix @ x


def _smooth(matrix, members, record, filter=FILTER, cov=1.0, **options):
    """Two variables, of which the first is seen, and a constant that has no part in anything."""
    wider = jnp.eye(3).at[:2, :2].set(matrix)
    constant = 1 + np.finfo(jnp.result_type(float)).eps * (np.arange(10) % 2)
    prior = jk.Ensemble(np.column_stack([members, constant]))
    model = jk.Model(jk.Transition(Map(wider)), jk.Samples(jk.Linear(np.eye(1, 3)), cov), prior)
    return jk.smooth(model, filter, ROWS, record, key=KEY, **options)


def _first_state(matrix, mean, cov, record):
    """Without model noise, the record is a regression on the first state."""
    matrix, design = exact.exact(matrix), [exact.exact([1, 0])]
    for _ in ROWS[1:]:
        design.append(design[-1] @ matrix)
    design, prior = np.array(design), exact.inverse(exact.exact(cov))
    posterior = exact.inverse(prior + design.T @ design)
    found = posterior @ (prior @ exact.exact(mean) + design.T @ exact.exact(record))
    return exact.rounded(found), exact.rounded(np.diag(posterior))


@each_form
def test_contracting_dynamics_do_not_magnify_rounding(lag):
    smoothed = _smooth(MIXING, 1 + exact_members(10, np.eye(2)), 1 + np.sin(ROWS), lag=lag)
    close(smoothed.mean[0, :2], [1.089, 0.986], atol=5e-4)
    mean, variance = _first_state(MIXING, [1, 1], np.eye(2), 1 + np.sin(ROWS))
    close(smoothed.mean[0, :2], mean)
    close(smoothed.variance[0, :2], variance)
    assert smoothed.warnings == ()


@each_form
def test_a_constant_does_not_spoil_a_straight_line(lag):
    smoothed = _smooth(LINE, exact_members(10, 1e6 * np.eye(2)), 0.5 * ROWS, lag=lag)
    close(smoothed.variance[0, :2], [0.127, 0.00045], rtol=0.015)
    assert smoothed.warnings == ()


@each_form
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.slow_except("float64")
def test_the_first_state_is_near_what_rounding_allows_or_is_flagged(lag, dtype):
    rng, eps = np.random.default_rng(0), np.finfo(dtype).eps
    for decades in np.linspace(-12, 12, 25):
        axes = np.linalg.qr(rng.normal(size=(2, 2)))[0]
        matrix = (axes * [rng.uniform(0.9, 1.05), rng.uniform(0.05, 1)] @ axes.T).astype(dtype)
        cov, record = 10 ** (2 * decades) * np.eye(2), rng.normal(size=30).astype(dtype)
        with jax.enable_x64(dtype == np.float64):
            smoothed = _smooth(matrix, exact_members(10, cov), record, lag=lag, throw=False)
        if any("Rounding" in sentence for sentence in smoothed.warnings):
            assert 10**decades > 1e-3 / eps
            continue
        mean, variance = _first_state(matrix, [0, 0], cov, record)
        allowed = 1000 * eps * (10**decades + np.sqrt(variance))
        assert np.all(np.abs(np.asarray(smoothed.mean)[0, :2] - mean) < allowed), decades
        spread = np.sqrt(np.asarray(smoothed.variance, float)[0, :2])
        assert np.all(np.abs(spread - np.sqrt(variance)) < allowed), decades


@pytest.mark.slow
def test_variables_at_one_place_do_not_explode_under_a_taper():
    filter = jk.EnKF(10, jk.ETKF(), localization=jk.GaspariCohn(1.0, [0, 0, 0], [0]))
    smoothed = _smooth(MIXING, 1 + exact_members(10, np.eye(2)), 1 + np.sin(ROWS), filter)
    mean, variance = _first_state(MIXING, [1, 1], np.eye(2), 1 + np.sin(ROWS))
    close(smoothed.mean[0, :2], mean, atol=1e-4)
    close(smoothed.variance[0, :2], variance, atol=1e-4)


@pytest.mark.slow
def test_the_gradient_through_contracting_dynamics():
    def first_mean(matrix):
        return _smooth(matrix, 1 + exact_members(10, np.eye(2)), 1 + np.sin(ROWS)).mean[0, 1]

    def right(matrix):
        return _first_state(matrix, [1, 1], np.eye(2), 1 + np.sin(ROWS))[0][1]

    steps = 1e-6 * np.eye(4).reshape(4, 2, 2)
    slopes = [(right(MIXING + step) - right(MIXING - step)) / 2e-6 for step in steps]
    close(jax.grad(first_mean)(MIXING).ravel(), slopes, rtol=1e-3)


def _advected(shift, **options):
    step = Map(np.roll(np.eye(12), shift, axis=0))
    model = jk.Model(
        jk.Transition(step), jk.Samples(jk.Linear(np.eye(12)), 1.0),
        jk.Ensemble(exact_members(13, np.eye(12))),
    )  # fmt: skip
    filter = jk.EnKF(13, jk.ETKF(), localization=ring(1.5, 12))
    return jk.smooth(model, filter, [0, 1], np.outer([np.nan, 2], np.ones(12)), key=KEY, **options)


@pytest.mark.slow
def test_the_backward_taper_follows_the_flow():
    for shift in (0, 3):
        smoothed = _advected(shift)
        close(smoothed.mean[0], 1, atol=1e-6)
        assert smoothed.warnings == ()


@pytest.mark.slow
def test_the_lagged_smoother_says_when_the_flow_outruns_its_taper():
    still = _advected(0, lag=1)
    close(still.mean[0], 1, atol=1e-6)
    assert still.warnings == ()
    (warning,) = _advected(3, lag=1).warnings
    assert "`half_width`" in warning
