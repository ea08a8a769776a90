"""The textbook methods against closed forms, and the public interface against the textbook."""

import functools

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.linalg import block_diag
from scipy.optimize import brentq
from scipy.stats import multivariate_normal

import jaxenkf as jk
from jaxenkf import reference

from .support import exact
from .support.common import KEY, close, exact_members, random_cov

RNG = np.random.default_rng(0)
D, P, TIMES = 4, 3, np.arange(4)
F, H = np.eye(D) + 0.2 * RNG.normal(size=(D, D)), RNG.normal(size=(P, D))
B, R, DIAGONAL = random_cov(RNG, D), random_cov(RNG, P), np.diag([0.5, 1.0, 2.0])
MEAN, RECORD = RNG.normal(size=D), RNG.normal(size=(len(TIMES), P))
Y = RECORD[0]
MANY, FEW = MEAN + exact_members(9, B), RNG.normal(size=(3, D))  # more members than D, and fewer

PLACES, SITES = np.arange(4.0), np.array([0.2, 1.0, 2.9])  # some pairs are out of reach
TAPER = jk.GaspariCohn(1.2, PLACES, SITES)
RHO_XY, RHO_YY, RHO_XX = (
    reference.gaspari_cohn(np.abs(a[:, None] - b) / 1.2)
    for a, b in [(PLACES, SITES), (SITES, SITES), (PLACES, PLACES)]
)


def _linear(X):
    return X @ H.T


def _has_moments(X, mean, cov):
    close(X.mean(axis=0), mean)
    close(np.cov(X.T), cov)


def _posterior(H, R, y):
    """In information form, which shares no step with the gain."""
    cov = np.linalg.inv(np.linalg.inv(B) + H.T @ np.linalg.solve(R, H))
    return cov @ (np.linalg.solve(B, MEAN) + H.T @ np.linalg.solve(R, y)), cov


# The reference against closed forms


def test_the_kalman_update_is_bayes_rule():
    mean, cov, likelihood = reference.kalman_update(MEAN, B, H, R, Y)
    close(mean, _posterior(H, R, Y)[0])
    close(cov, _posterior(H, R, Y)[1])
    close(likelihood, multivariate_normal(H @ MEAN, H @ B @ H.T + R).logpdf(Y))


def test_square_root_methods_give_the_posterior_of_a_linear_problem():
    for X in (
        reference.etkf(MANY, _linear(MANY), Y, R),
        reference.ienks(MANY, _linear, Y, R, 1),
        reference.ienks(MANY, _linear, Y, R, 3),
        reference.esmda(MANY, _linear, Y, R, 3, reference.etkf),
    ):
        _has_moments(X, *_posterior(H, R, Y))
    _has_moments(reference.eakf(MANY, _linear(MANY), Y, DIAGONAL), *_posterior(H, DIAGONAL, Y))


def test_gain_updates_give_their_known_covariances():
    mean, cov = _posterior(H, R, Y)
    K, problem = cov @ H.T @ np.linalg.inv(R), (MANY, _linear(MANY), Y, R)
    _has_moments(reference.unperturbed_obs(*problem), mean, cov - K @ R @ K.T)
    _has_moments(reference.denkf(*problem), mean, cov + K @ H @ B @ H.T @ K.T / 4)
    # Errors with exactly the covariance R, and none with the members.
    X, errors = np.hsplit(exact_members(9, block_diag(B, R)), [D])
    problem = (MEAN + X, _linear(MEAN + X), Y, R)
    _has_moments(reference.perturbed_obs(*problem, errors), mean, cov)
    shifted = 5 + errors * np.sqrt(8 / 9)
    _has_moments(reference.perturbed_obs(*problem, shifted, center=True), mean, cov)


def test_the_etkf_keeps_its_digits_beside_a_precise_observation():
    HX = reference.anomalies(_linear(MANY)) * [1e6, 1, 1]
    A = reference.anomalies(MANY)
    expected = exact.rounded(exact.transform_update(*map(exact.exact, (A, HX, Y)))[0])
    close(reference.etkf(A, HX, Y, np.eye(P)), expected, atol=1e-9)  # some roundings of 1e6


def test_the_taper_is_a_cone_convolved_with_itself_in_three_dimensions():
    def primitive(u):  # of u (1 − u), on the cone's support
        return min(u, 1) ** 2 / 2 - min(u, 1) ** 3 / 3

    def convolution(r):
        def shell(s):
            return s * (1 - s) * (primitive(r + s) - primitive(abs(r - s)))

        return 15 / r * quad(shell, 0, 1, points=[min(r, 1), min(abs(1 - r), 1)])[0]

    ratios = np.linspace(0.1, 2.5, 25)
    close(reference.gaspari_cohn(ratios), [convolution(r) for r in ratios])
    close(reference.gaspari_cohn(np.array([0, 1, 2, np.inf])), [1, 5 / 24, 0, 0])


def test_one_localized_observation():
    """Two copies of N(0, 1); the first is seen as 2 with variance 1, the second has weight 1/4."""
    X, rho = np.outer([-1.0, 0, 1], [1, 1]), np.array([[1], [0.25]])
    problem = X, X[:, :1], np.array([2.0]), np.eye(1)
    close(reference.kalman_gain(X, X[:, :1], np.eye(1), rho), [[1 / 2], [1 / 8]])
    close(reference.letkf(*problem, rho), [1, 2 / 5] + X * np.sqrt([1 / 2, 4 / 5]))
    close(reference.eakf(*problem, rho), X + (1 + X * 0.5**0.5 - X) * [1, 0.25])


def test_smoothers_condition_each_time_on_the_rows_that_they_reach():
    powers = [np.linalg.matrix_power(F, k) for k in TIMES]

    def smoothed(lag):
        return reference.lagged_smoother(MANY, lambda k, X: X @ F.T, _linear, RECORD, R, lag)

    Xa = smoothed(0)
    backward = reference.rts_smoother(np.stack([MANY, *Xa[:-1] @ F.T]), Xa)
    for lag, path in [(0, Xa), (1, smoothed(1)), (3, smoothed(3)), (3, backward)]:
        for k, X in enumerate(path):
            seen = [H @ power for power in powers[: k + lag + 1]]
            noise, values = block_diag(*[R] * len(seen)), RECORD[: len(seen)].ravel()
            mean, cov = _posterior(np.vstack(seen), noise, values)
            _has_moments(X, powers[k] @ mean, powers[k] @ cov @ powers[k].T)


def test_the_ienks_finds_the_mode_of_a_sharp_posterior():
    prior, noise = 1 + exact_members(2, [[0.25]]), 1e-6
    mode = brentq(lambda x: (x - 1) / 0.25 + 3 * x**2 * (x**3 - 8) / noise, 1, 3)
    X = reference.ienks(prior, lambda X: X**3, np.array([8.0]), np.array([[noise]]), 20)
    close(X.mean(), mode, rtol=1e-7)  # the secants are off by about the posterior's variance
    close(X.var(ddof=1), 1 / (4 + 9 * mode**4 / noise), rtol=1e-6)


def test_the_modified_kalman_bucy_step_moves_the_moments_as_kalman_bucy_and_riccati():
    Q, K = random_cov(np.random.default_rng(1), D), B @ H.T @ np.linalg.inv(R)
    ahead, behind = (
        reference.kalman_bucy_step(MANY, lambda X: X @ F.T, _linear, Q, R, h, h * Y, None, None)
        for h in (0.1, -0.1)
    )
    # The moments are quadratic in h, so a central difference is their exact slope.
    close((ahead - behind).mean(axis=0) / 0.2, F @ MEAN + K @ (Y - H @ MEAN))
    close((np.cov(ahead.T) - np.cov(behind.T)) / 0.2, F @ B + B @ F.T + Q - K @ H @ B)


# The public interface against the reference, member by member, on nonlinear problems.
# filters/test_paper_filters.py does so for the paper's filters and their limits.


def _observe(X, xp=np):
    return X @ H.T + 0.3 * xp.sin(X @ H.T)


def _advance(X, xp=np):
    return X @ F.T + 0.1 * xp.sin(X)


def _g(t, x):
    return _observe(x, jnp)


def _step(t0, t1, x, key):
    return _advance(x, jnp)


def _whole(t, ensemble):
    return ensemble


def _model(X, R, Q=0.0):
    return jk.Model(jk.Transition(_step, Q), jk.Samples(_g, R), jk.Ensemble(X))


def _analysed(analysis, X, R, taper=None):
    filter = jk.EnKF(len(X), analysis, localization=taper)
    return np.asarray(jk.analyse(filter, X, Y, predicted=_observe(X), cov=R, key=KEY).ensemble)


class _AddTheDraws(jk.Analysis):
    """Shows the standard normal numbers that `PerturbedObs` gets from the same key."""

    def update(self, evidence, noise, taper):
        normals = noise.normal("observation", evidence.predicted.shape)
        return jk.Update(jnp.pad(normals, ((0, 0), (0, D - P))), jnp.zeros(()))


def _perturbed_obs(X, HX, y, R, *rho, center=False):
    errors = (_analysed(_AddTheDraws(), X, R) - X)[:, :P] @ np.linalg.cholesky(R).T
    return reference.perturbed_obs(X, HX, y, R, errors, *rho, center=center)


UPDATES = {
    "PerturbedObs": (jk.PerturbedObs(), _perturbed_obs, R),
    "centered": (jk.PerturbedObs(center=True), functools.partial(_perturbed_obs, center=True), R),
    "UnperturbedObs": (jk.UnperturbedObs(), reference.unperturbed_obs, R),
    "DEnKF": (jk.DEnKF(), reference.denkf, R),
    "ETKF": (jk.ETKF(), reference.etkf, R),
    "EAKF": (jk.EAKF(), reference.eakf, DIAGONAL),
}


@pytest.mark.parametrize("name", UPDATES)
@pytest.mark.parametrize("X", [MANY, FEW], ids=["many", "few"])
@pytest.mark.slow_except("many-PerturbedObs", "few-DEnKF", "ETKF", "EAKF")
def test_an_analysis(name, X):
    analysis, update, R = UPDATES[name]
    close(_analysed(analysis, X, R), update(X, _observe(X), Y, R))


@pytest.mark.parametrize("name", ["PerturbedObs", "DEnKF", "EAKF"])
@pytest.mark.slow_except("DEnKF", "EAKF")
def test_a_localized_analysis(name):
    analysis, update, R = UPDATES[name]
    close(_analysed(analysis, FEW, R, TAPER), update(FEW, _observe(FEW), Y, R, RHO_XY, RHO_YY))


def test_the_letkf():
    expected = reference.letkf(FEW, _observe(FEW), Y, DIAGONAL, RHO_XY)
    close(_analysed(jk.ETKF(), FEW, DIAGONAL, TAPER), expected)


def _smoothed_to(smoothed, path):
    close(smoothed.mean, path.mean(axis=1))
    close(smoothed.variance, path.var(axis=1, ddof=1))


@pytest.mark.parametrize("case", ["many", "few", "localized"])
@pytest.mark.slow_except("many")
def test_the_filter_and_both_smoothers_with_model_noise(case):
    X, taper = FEW if case == "few" else MANY, TAPER if case == "localized" else None
    rho = () if taper is None else (RHO_XY, RHO_YY)
    problem = _model(X, R, 0.1), jk.EnKF(len(X), jk.DEnKF(), localization=taper), TIMES

    def ensembles(record):
        return np.asarray(jk.assimilate(*problem, record, key=KEY, save=_whole).saved)

    free = ensembles(np.full_like(RECORD, np.nan))  # a run with no data shows the model's draws

    def forecast(k, X):
        return _advance(X) + free[k] - _advance(free[k - 1])

    def smoothed(lag):
        return reference.lagged_smoother(
            X, forecast, _observe, RECORD, R, lag, lambda *row: reference.denkf(*row, *rho)
        )

    Xa = smoothed(0)
    close(ensembles(RECORD), Xa)
    _smoothed_to(jk.smooth(*problem, RECORD, key=KEY, lag=2), smoothed(2))
    Xf = np.stack([X, *(forecast(k, Xa[k - 1]) for k in TIMES[1:])])
    backward = reference.rts_smoother(Xf, Xa, 1 if taper is None else RHO_XX)
    _smoothed_to(jk.smooth(*problem, RECORD, key=KEY), backward)


@pytest.mark.parametrize("lag", [1, 2])
@pytest.mark.slow_except("2")
def test_the_ienks(lag):
    """With few members. With more than D + 1, `IEnKS` departs from the papers on purpose."""

    def advanced(X, steps):
        return advanced(_advance(X), steps - 1) if steps else X

    X, expected = FEW, []
    for k, y in enumerate(RECORD):
        X, length = _advance(X) if k > lag else X, min(k, lag)
        X = reference.ienks(X, lambda X, n=length: _observe(advanced(X, n)), y, R, 3)
        expected.append(advanced(X, length))
    filter = jk.IEnKS(len(FEW), lag, iterations=3, tolerance=0)
    run = jk.assimilate(_model(FEW, R), filter, TIMES, RECORD, key=KEY, save=_whole)
    close(run.saved, expected)


@pytest.mark.parametrize("name", ["DEnKF", "ETKF"])
@pytest.mark.slow_except("DEnKF")
def test_esmda(name):
    analysis, update, R = UPDATES[name]
    options = {"members": len(MANY), "method": jk.ESMDA(3, analysis), "key": KEY}
    fit = jk.invert(lambda x: _observe(x, jnp), jk.Ensemble(MANY), Y, R, **options)
    close(fit.ensemble, reference.esmda(MANY, _observe, Y, R, 3, update))
