"""ESMDA, EKI and EKS against exact posteriors."""

import jax
import numpy as np
import pytest

import jaxenkf as jk

from ..support.common import KEY, SIGMAS, close, exact_members, mean_is, ring
from .problems import (
    COV,
    DATA,
    DECAY_PRIOR,
    DOSES,
    MATRIX,
    MEAN,
    NOISE,
    by_quadrature,
    decay,
    inverted,
    posterior,
)

EXACT = jk.Ensemble(MEAN + exact_members(20, COV))


def many(count, **options):
    """The last ensembles of independent inversions, in units where the posterior is N(0, I)."""
    fits = jax.vmap(lambda key: inverted(key=key, **options))(jax.random.split(KEY, count))
    mean, cov = posterior()
    return (np.asarray(fits.ensemble) - mean) @ np.linalg.inv(np.linalg.cholesky(cov)).T


@pytest.mark.slow_except("ETKF")
@pytest.mark.parametrize("analysis", [jk.ETKF(), jk.EAKF(rotate=True)], ids=["ETKF", "rotated"])
def test_esmda_with_a_square_root_is_the_kalman_update_in_parts(analysis):
    noise = np.array([[0.2, 0.1, 0.05], [0.1, 0.3, 0.1], [0.05, 0.1, 0.1]])
    for seen in ([0, 1, 2], [0, 2]):
        data, cov = np.full(3, np.nan), np.full((3, 3), np.nan)
        data[seen], cov[np.ix_(seen, seen)] = DATA[seen], noise[np.ix_(seen, seen)]
        fit = inverted(prior=EXACT, data=data, cov=cov, method=jk.ESMDA(3, analysis))
        mean, exact = posterior(DATA[seen], noise[np.ix_(seen, seen)], MATRIX[seen])
        close(fit.mean, mean)
        close(np.cov(fit.ensemble.T), exact)
        close(fit.variance, np.diag(exact))
        close(fit.predicted, fit.ensemble @ MATRIX.T)
        residuals = (DATA - np.array([MEAN, mean]) @ MATRIX.T)[:, seen]
        squares = residuals * np.linalg.solve(cov[np.ix_(seen, seen)], residuals.T).T
        close(np.asarray(fit.misfit)[[0, 3]], squares.mean(axis=1))
        assert fit.warnings == ()


@pytest.mark.slow
@pytest.mark.parametrize("method", [jk.ESMDA(), jk.EKS(70)], ids=["ESMDA", "EKS"])
def test_the_error_falls_at_the_monte_carlo_rate(method):
    """Scaled by the ensemble's size, the squared error stays that of independent draws or so."""
    scaled = []
    for members in (25, 800):
        z = many(48, members=members, method=method)
        errors = np.hstack([z.mean(axis=1), (z.var(axis=1, ddof=1) - 1) / 2**0.5])
        scaled.append(members * np.mean(errors**2, axis=1))
    mean_is(errors, 0)
    mean_is(scaled[1] - scaled[0], 0)
    assert np.mean(scaled[1]) < 3


@pytest.mark.slow
def test_a_sampler_of_five_members_still_has_the_posteriors_variance():
    z = many(1000, members=5, method=jk.EKS(100))
    mean_is(z.mean(axis=1), 0)
    mean_is((z**2).mean(axis=1), 1, allowance=0.02)  # the step's error, which the manual states


def test_the_sampler_stops_by_itself_and_says_when_it_was_stopped_early():
    fit, (mean, cov) = inverted(members=400, method=jk.EKS()), posterior()
    assert np.all(np.abs(fit.mean - mean) < SIGMAS * (np.diag(cov) / 400) ** 0.5)
    close(fit.variance, np.diag(cov), rtol=SIGMAS * (2 / 400) ** 0.5)
    assert fit.warnings == ()
    assert len(fit.misfit) < 80
    assert "has not settled" in inverted(members=400, method=jk.EKS(10)).warnings[-1]


def test_eki_stops_at_the_noise_level_or_where_it_can_do_no_better():
    fit = inverted(method=jk.EKI())
    assert fit.misfit[-1] <= 1 < fit.misfit[:-1].min()
    assert "no posterior" in fit.report()[0]
    for bend, warns in ((0.9, False), (9.0, True)):
        data = MATRIX @ [1, 1] + [0, bend, 0]
        fit = inverted(data=data, method=jk.EKI())
        least = np.linalg.lstsq(MATRIX, data)[1][0] / (3 * NOISE)
        close(fit.misfit[-1], least, rtol=0.02)
        assert len(fit.misfit) < 15
        assert any("misses the data" in sentence for sentence in fit.warnings) == warns


@pytest.mark.slow
def test_a_nonlinear_posterior_is_met_within_a_share_of_its_spread():
    mean, deviation = by_quadrature()
    for method in (jk.ESMDA(16), jk.EKS()):
        fit = inverted(decay, DECAY_PRIOR, DOSES, 0.01, members=4000, method=method)
        assert np.all(np.abs(fit.mean - mean) < deviation / 4)
        close(fit.variance**0.5, deviation, rtol=0.15)
    assert inverted(decay, DECAY_PRIOR, DOSES, 0.01, members=4000, method=jk.EKI()).misfit[-1] < 1.3


@pytest.mark.slow
@pytest.mark.parametrize("analysis", [jk.DEnKF(), jk.ETKF()], ids=["DEnKF", "ETKF"])
def test_one_localized_step_is_the_filters_analysis(analysis):
    members, data = np.random.default_rng(0).normal(size=(6, 12)), np.array([1, np.nan, 2, 0, 1, 3])
    taper, prior = ring(1.5, 12, 2), jk.Ensemble(members)
    fit = inverted(
        lambda x: x[::2], prior, data, members=6, method=jk.ESMDA(1, analysis), localization=taper
    )
    model = jk.Model(jk.SDE(lambda t, x: 0 * x), jk.Samples(lambda t, x: x[::2], NOISE), prior)
    run = jk.assimilate(model, jk.EnKF(6, analysis, localization=taper), [0], [data], key=KEY)
    close(fit.ensemble, run.state.ensemble)


@pytest.mark.slow
@pytest.mark.parametrize("method", [jk.ESMDA(), jk.EKS()], ids=["ESMDA", "EKS"])
def test_units_do_not_matter_in_single_precision(method, float32):
    units = np.array([1e-9, 1e9])
    fits = [
        inverted(
            lambda x, u=u: MATRIX @ (x / u), jk.Ensemble(EXACT.array * u), DATA, method=method
        ).mean
        / u
        for u in (np.ones(2), units)
    ]
    close(*fits, rtol=0, atol=2e-3)


@pytest.mark.slow
def test_derivatives_are_those_of_the_exact_posterior_and_of_differences():
    def fitted(data, method):
        return inverted(prior=EXACT, data=data, method=method).mean[1]

    gain = posterior()[1] @ MATRIX.T / NOISE
    close(jax.jit(jax.grad(fitted), static_argnums=1)(DATA, jk.ESMDA(2, jk.ETKF())), gain[1])
    sampled, shift = jax.jit(jax.value_and_grad(lambda x: fitted(x, jk.EKS(8)))), [0, 0, 1e-5]
    value, gradient = sampled(DATA)
    close(gradient[2], (sampled(DATA + shift)[0] - sampled(DATA - shift)[0]) / 2e-5, rtol=1e-6)
    close(value, fitted(DATA, jk.EKS(8)))


@pytest.mark.slow
def test_many_parameters_move_as_few_do_and_a_constant_stays_exact():
    members = jax.numpy.hstack([np.tile(EXACT.array, 2500), np.full((20, 1), 0.3)])
    fit = inverted(lambda x: MATRIX @ x[:2], jk.Ensemble(members))
    few = inverted(prior=EXACT)
    assert (fit.prior_ensemble == members).all()
    close(fit.ensemble[:, :-1], np.tile(few.ensemble, 2500))
    close(fit.variance[:-1], np.tile(few.variance, 2500))
    assert (fit.mean[-1], fit.variance[-1], fit.warnings) == (0.3, 0, ())


@pytest.mark.slow
def test_data_that_single_precision_cannot_resolve_get_a_warning(float32):
    fit = inverted(lambda x: 1e7 + MATRIX @ x, data=1e7 + DATA)
    assert "Use float64" in fit.warnings[-1]


@pytest.mark.slow
@pytest.mark.parametrize("half_width", [None, 3.0], ids=["plain", "localized"])
def test_nothing_has_the_size_of_parameters_or_data_squared(half_width):
    taper = half_width and ring(half_width, 10**5)

    def fitted(data):
        prior = jk.Gaussian(np.zeros(10**5), 1.0)
        return inverted(lambda x: x, prior, data, members=100, localization=taper).mean

    data = jax.ShapeDtypeStruct((10**5,), float)
    memory = jax.jit(fitted).lower(data).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 16 * 100 * 8 * 10**5


@pytest.mark.parametrize(
    ("cov", "slope"),
    [([0.0, 1.0], 0), (np.diag([0.0, 1.0]), 0), ([[4.0, 2.0], [2.0, 1.0]], 2)],
    ids=["variances", "matrix", "tied"],
)
@pytest.mark.slow_except("variances")
def test_the_sampler_keeps_what_the_prior_fixes(cov, slope):
    """The first parameter is 5, plus `slope` times the second. Their sum is seen as 7."""
    prior, options = jk.Gaussian([5.0, 0.0], cov), {"members": 400, "method": jk.EKS(60)}
    fit = jk.invert(lambda x: x.sum()[None], prior, np.array([7.0]), 1.0, key=KEY, **options)
    fixed, free = np.asarray(fit.ensemble).T
    close(fixed, 5 + slope * free, atol=1e-6)
    variance = 1 / (1 + (1 + slope) ** 2)
    errors = free - 2 * (1 + slope) * variance
    mean_is(errors, 0)
    mean_is(errors**2, variance)
