"""The screening, the analysis and the diagnostics see the same members, with their predictions."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxenkf as jk

from ...support.common import KEY, close, exact_members, identity, ring, stay

THREE = np.array([[0.0], [1.0], [2.0]])
UNIT = exact_members(5, np.eye(2))


def _one_row(members, values, g=identity, cov=1.0, bounds=None, **parts):
    model = jk.Model(jk.Transition(stay), jk.Samples(g, cov), jk.Ensemble(members), bounds=bounds)
    return jk.assimilate(model, jk.EnKF(len(members), jk.ETKF(), **parts), [0], [values], key=KEY)


def _is_kalman_update(run, members, predicted, value):
    (spread, cross), (_, total) = np.cov(members, predicted) + np.diag([0, 1])
    innovation = value - np.mean(predicted)
    close(run.mean[0, 0], np.mean(members) + cross / total * innovation)
    close(run.variance[0, 0], spread - cross**2 / total)
    close(np.ravel(run.diagnostics[:2]), [innovation, total])


def _root(t, x):
    return jnp.sqrt(x)


def test_clipped_members_are_predicted_from():
    run = _one_row(THREE, [3.0], bounds=(0, np.inf), inflation=jk.AdaptiveInflation(initial=3.0))
    close([run.mean[0, 0], run.variance[0, 0]], [2.75, 0.8125])


@pytest.mark.slow
def test_so_they_are_after_finite_size():
    run = _one_row(THREE, [9.0], bounds=(0, np.inf), inflation=jk.FiniteSize())
    members = np.maximum(1 + run.inflation[0, 0] * np.array([-1, 0, 1]), 0)
    assert run.clipped == 1
    _is_kalman_update(run, members, members, 9)


def test_a_member_that_would_leave_the_domain_of_g_is_not_widened():
    run = _one_row(THREE + 1, [2.0], _root, inflation=jk.AdaptiveInflation(initial=3.0))
    _is_kalman_update(run, [1, 2, 5], np.sqrt([1, 2, 5]), 2)


def test_a_redrawn_member_is_predicted_from():
    members = np.array([[-1.0], [9], [10], [12], [15]])
    run, drawn = (
        _one_row(members, [3.0], _root, cov, max_failed=1)
        for cov in (np.array(1.0), np.array(1e30))
    )
    assert run.replaced == 1
    drawn = np.ravel(drawn.state.ensemble)  # which so vague a value has left as they were
    _is_kalman_update(run, drawn, np.sqrt(drawn), 3)


@pytest.mark.slow
def test_a_tapered_inflation_runs_with_members_that_fail():
    model = jk.Model(
        jk.Transition(stay, 0.05), jk.Samples(_root, 0.05), jk.Gaussian(np.ones(2), 0.5)
    )
    inflation = jk.AdaptiveInflation(initial=1.5)
    filter = jk.EnKF(40, inflation=inflation, localization=ring(0.4, 2), max_failed=30)
    run = jk.assimilate(model, filter, np.arange(30), np.full((30, 2), 0.6), key=KEY)
    assert run.replaced.sum() > 0
    assert np.all(abs(run.mean[-1] - 0.36) < 2 * np.sqrt(run.variance[-1]))


def test_values_are_screened_against_the_inflated_forecast():
    parts = {"cov": 0.01, "inflation": jk.AdaptiveInflation(initial=2.0), "outlier_limit": 3}
    edge = 3 * np.sqrt(4.01)
    run, without = (_one_row(UNIT, [0.99 * edge, x], **parts) for x in (1.01 * edge, np.nan))
    assert run.rejected.tolist() == [[False, True]]
    close(run.mean[0, 0], 0.99 * edge * 4 / 4.01)
    close(run.state.memory, without.state.memory)
    assert run.state.memory[0] > 4  # the value that was kept has taught it
    close(_one_row(UNIT, [9.0, 9.0], **parts).state.ensemble, UNIT)


def test_max_spread_holds_each_variable_by_its_label():
    members = pd.DataFrame(exact_members(5, np.eye(4)), columns=list("abcd"))
    most = pd.Series({"d": np.inf, "c": 0.5, "b": 1.5, "a": 3.0})
    filter = jk.EnKF(5, jk.ETKF(), inflation=jk.AdaptiveInflation(initial=2.0, max_spread=most))
    seen = members[["a"]].to_numpy()
    result = jk.analyse(filter, members, [0.0], predicted=seen, cov=1.0, key=KEY)
    close(np.var(np.asarray(result.ensemble), axis=0, ddof=1), [0.8, 2.25, 1, 4])


@pytest.mark.slow
def test_max_spread_has_a_gradient():
    def variance(most):
        inflation = jk.AdaptiveInflation(initial=2.0, max_spread=jnp.array([np.inf, most]))
        return _one_row(UNIT, [0.0, np.nan], inflation=inflation).variance.sum()

    close(jax.grad(variance)(1.5), 3)


@pytest.mark.parametrize("most", [0.0, -1, np.nan, "wide", [1.0, np.nan], np.ones(3)], ids=str)
def test_a_bad_max_spread_is_named(most):
    with pytest.raises(ValueError, match="`max_spread`"):
        _one_row(UNIT, [0.0, 0.0], inflation=jk.AdaptiveInflation(max_spread=most))


@pytest.mark.slow
def test_increments_over_substeps_widen_alike_with_and_without_a_taper():
    model = jk.Model(
        jk.SDE(lambda t, x: -x, substeps=4), jk.Increments(identity, 1.0), jk.Ensemble(UNIT)
    )
    path = np.mean(0.75 ** np.arange(1, 5))
    for taper in (None, jk.GaspariCohn(1e9, [0, 1], [0, 1])):
        filter = jk.EnKF(5, inflation=jk.AdaptiveInflation(initial=2.0), localization=taper)
        run = jk.assimilate(model, filter, [0, 1], np.zeros((2, 2)), key=KEY)
        close(run.diagnostics.innovation_variance[1], 1 + 4 * path**2)
