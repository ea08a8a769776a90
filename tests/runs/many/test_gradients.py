"""The log-likelihood as one number, and gradients to which padding and breakdowns add nothing."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxenkf as jk

from .problems import BROKEN, FILTER, INPUTS, KEY, RECORDS, TIMES, VALUES, model_at, seen, slope

NOISE, PRIOR = jk.Samples(seen, 0.2), jk.Gaussian([1.0], 0.01)


def _each(rate):
    return jk.assimilate(model_at(rate), FILTER, RECORDS, key=KEY).log_likelihood


def test_the_sum_over_records_has_the_gradient_of_those_that_do_not_break_down():
    both = jax.jit(
        jax.value_and_grad(lambda x, y: jk.log_likelihood(model_at(x), FILTER, y, key=KEY))
    )
    slopes = slope(_each, 0.7)
    np.testing.assert_allclose(both(0.7, RECORDS), (_each(0.7).sum(), slopes.sum()), rtol=1e-6)
    np.testing.assert_allclose(both(0.7, BROKEN), (-np.inf, slopes[1:].sum()), rtol=1e-6)


def test_a_breakdown_is_minus_infinity_with_no_gradient_and_no_callback():
    def score(rate):
        model, record = model_at(rate), (TIMES[0], VALUES[0])
        return jk.log_likelihood(model, FILTER, *record, inputs=INPUTS[0], key=KEY)

    both = jax.jit(jax.value_and_grad(score)).lower(0.7)
    assert "callback" not in both.as_text().replace("test_a_breakdown", "")
    both = both.compile()
    np.testing.assert_allclose(both(0.7), (_each(0.7)[0], slope(_each, 0.7)[0]), rtol=1e-6)
    assert both(-1.0) == (-np.inf, 0)
    assert score(-1.0) == -np.inf


@pytest.mark.slow_except("grad")
@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd])
def test_a_broken_replicate_adds_nothing_to_a_gradient(derivative):
    """The drift closes over the parameter, and the first replicate's data drive it below zero."""
    records = np.array([[-500.0, 1.0, 1.0], [1.0, 1.2, 1.1]])[..., None]

    def each(rate):
        model = jk.Model(jk.SDE(lambda t, x: jnp.sqrt(rate * x), 0.01), NOISE, PRIOR)
        return jk.assimilate(model, FILTER, [0.0, 0.1, 0.2], records, replicates=2, key=KEY)

    def sound(rate):
        runs = each(rate)
        return jnp.where(runs.ok, runs.log_likelihood, 0).sum()

    value = jax.jit(sound)
    assert value(0.7) == pytest.approx(each(0.7)[1].log_likelihood)
    assert derivative(sound)(0.7) == pytest.approx(float(slope(value, 0.7)), rel=1e-6)


def test_a_short_record_cannot_blow_up_in_its_padding():
    """Each step takes the root of the state and then lowers it below zero, so only one is safe."""

    def total(scale):
        dynamics = jk.Transition(lambda t0, t1, x, key, inputs: jnp.sqrt(scale * x) - inputs)
        records = jk.Records([[0, 1], [0, 1, 2]], [[1.0, -1], [1.0, 1, 1]], [[2.0] * 2, [0.0] * 3])
        return jk.log_likelihood(jk.Model(dynamics, NOISE, PRIOR), FILTER, records, key=KEY)

    both = jax.jit(jax.value_and_grad(total))
    assert both(1.1)[1] == pytest.approx(float(slope(lambda x: both(x)[0], 1.1)), rel=1e-6)


@pytest.mark.slow_except("max_step")
@pytest.mark.parametrize("kind", ["max_step", "dt"])
def test_max_gap_gives_traced_times_a_reverse_gradient_and_cuts_no_gap_short(kind):
    def model(rate):
        dynamics = jk.SDE(lambda t, x: -rate * x, max_step=0.25, max_gap=1.0)
        if kind == "dt":
            dynamics = jk.Transition(lambda a, b, x, key: x - rate * x / 4, dt=0.25, max_gap=1.0)
        return jk.Model(dynamics, NOISE, jk.Gaussian([1.0], 0.0))

    def score(rate, times):
        return jk.log_likelihood(model(rate), FILTER, times, [np.nan, 0.0], key=KEY)

    def exact(rate):
        return jax.scipy.stats.norm.logpdf((1 - rate / 4) ** 4, scale=0.2**0.5)

    both = jax.jit(jax.value_and_grad(score))
    np.testing.assert_allclose(both(0.7, jnp.array([0.0, 1.0])), jax.value_and_grad(exact)(0.7))
    assert both(0.7, jnp.array([0.0, 1.25])) == (-np.inf, 0)
    with pytest.raises(jk.BreakdownError, match="longer than `max_gap`"):
        jk.assimilate(model(0.7), FILTER, [0.0, 1.25], [np.nan, 0.0], key=KEY)
