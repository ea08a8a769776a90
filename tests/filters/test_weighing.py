"""Angles, outliers, and what goes missing with a value."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxenkf as jk

from ..support.common import (
    KEY,
    close,
    each_analysis,
    exact_members,
    identity,
    mean_is,
    ring,
    static_model,
    still,
)
from ..support.scalar import B

GAPPY, GONE = np.array([2, 2, np.nan, 2]), jnp.array([1, 1, np.nan, 1])


@each_analysis()
@pytest.mark.slow_except("ETKF")
def test_angles_go_the_short_way_round(analysis):
    members = np.hstack([3.1 + 0.1 * B, B])
    wrapped = lambda t, x: x.at[0].set(jnp.arctan2(jnp.sin(x[0]), jnp.cos(x[0])))  # noqa: E731
    observation = jk.Samples(wrapped, [0.01, 1], period=[2 * np.pi, np.inf])
    model = jk.Model(jk.SDE(still), observation, jk.Ensemble(members))
    run = jk.assimilate(model, jk.EnKF(3, analysis), [0], [[-3.1, np.nan]], key=KEY)
    close(run.mean[0, 0], np.pi)
    close(run.diagnostics.innovation_variance[0], [0.02, 2])
    far = jk.assimilate(model, jk.EnKF(3, analysis), [0], [[np.nan, 20]], key=KEY)
    close(far.mean[0, 1], 10)


@each_analysis()
@pytest.mark.parametrize("cov", [1.0, np.eye(3) + 0.3], ids=["variances", "matrix"])
@pytest.mark.slow_except("matrix-ETKF")
def test_a_rejected_value_is_as_if_missing(analysis, cov):
    model = static_model(exact_members(5, np.eye(3)), cov)
    edge = 3 * np.sqrt(1 + np.max(cov))
    filter = jk.EnKF(5, analysis, outlier_limit=3)
    screened, plain = (
        jk.assimilate(model, filter, [0], [[1, second, -0.999 * edge]], key=KEY)
        for second in (1.001 * edge, np.nan)
    )
    assert screened.rejected.tolist() == [[False, True, False]]
    assert not plain.rejected.any()
    close(screened.state.ensemble, plain.state.ensemble)
    close(screened.log_likelihood, plain.log_likelihood)
    close(screened.consistency, np.mean(np.array([1, 0.999 * edge]) ** 2) * 9 / edge**2)


@pytest.mark.slow
@pytest.mark.heavy
def test_a_limit_undoes_gross_errors_on_lorenz96():
    model, times, count = jk.systems.lorenz96(), 0.05 * np.arange(800), 8
    truth, rng = jk.simulate(model, times, key=KEY, replicates=count), np.random.default_rng(0)
    shape = truth.observations.shape
    spoiled = truth.observations + 10 * rng.normal(size=shape) * (rng.random(shape) < 0.01)

    def rmse(record, limit):
        filter = jk.EnKF(
            10, jk.DEnKF(), inflation=1.04, localization=ring(8.0, 40), outlier_limit=limit
        )
        run = jk.assimilate(model, filter, times, record, key=KEY, replicates=count)
        return np.sqrt(np.mean((run.mean - truth.states)[:, 200:] ** 2, axis=2)).mean(axis=1)

    clean = rmse(truth.observations, np.inf)
    assert np.all(rmse(spoiled, np.inf) > 1.25 * clean)
    mean_is(rmse(spoiled, 4.0) / clean, 1, allowance=0.02)  # some errors are too small to be seen


def _through_a_gap(observation, record=GAPPY, **options):
    model = jk.Model(jk.SDE(still), observation, jk.Ensemble(B))
    return jk.assimilate(model, jk.EnKF(3, jk.ETKF()), np.arange(4), record, key=KEY, **options)


def test_a_regressor_may_be_missing_with_its_value():
    observation = jk.Samples(lambda t, x: GONE[t.astype(int)] * x, 1.0)
    run = _through_a_gap(observation)
    close([run.mean[-1], run.variance[-1]], [[1.5], [0.25]])
    with pytest.raises(jk.BreakdownError, match=r"row 2.*`g` gave NaN"):
        _through_a_gap(observation, np.full(4, 2.0))


@pytest.mark.parametrize("row", [0, 1, 2])
def test_an_error_bar_may_be_missing_with_its_value(row):
    bars = np.where(np.arange(4) == row, np.nan, 1)
    run = _through_a_gap(jk.Samples(identity, _bar), 2 * bars, inputs=bars)
    close([run.mean[-1], run.variance[-1]], [[1.5], [0.25]])


def _bar(t, inputs):
    return inputs


@pytest.mark.parametrize("matrix", [False, True], ids=["variances", "matrix"])
@pytest.mark.slow_except("variances")
def test_what_is_missing_in_part_of_a_row_stays_out_of_the_gradient(matrix):
    """The second component is never observed, so the first gives B's answer."""

    def likelihood(scale, factor):
        def known(t):
            return jnp.stack([GONE[t.astype(int)], jnp.nan])

        def cov(t):
            return jnp.diag(scale * known(t)) if matrix else scale * known(t)

        observation = jk.Samples(lambda t, x: factor * known(t) * x, cov)
        return _through_a_gap(observation, np.c_[GAPPY, np.full(4, np.nan)]).log_likelihood

    def exact(scale, factor):
        joint = factor**2 + scale * jnp.eye(3)
        return jax.scipy.stats.multivariate_normal.logpdf(jnp.full(3, 2.0), jnp.zeros(3), joint)

    slopes = jax.grad(likelihood, (0, 1))(1.0, 1.0)
    close(slopes, jax.grad(exact, (0, 1))(1.0, 1.0))
    close(slopes[0], -0.75)
