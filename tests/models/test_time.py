"""The times that reach a model's functions, and the rows that they cover."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxenkf as jk

from ..support.common import KEY, close, each_analysis, identity, ring, stay

RNG = np.random.default_rng(0)


def test_time_reaches_the_users_functions():
    step = jk.Transition(lambda t0, t1, x, key: x + t1)
    model = jk.Model(step, jk.Samples(lambda t, x: x + 10 * t, 1e-20), jk.Gaussian([0.0], 0.0))
    simulation = jk.simulate(model, [0, 1, 2], key=KEY)
    close(simulation.states[:, 0], [0, 1, 3])
    close(simulation.observations[:, 0], [0, 11, 23], atol=1e-8)
    run = jk.assimilate(model, jk.classical(3), [0, 1, 2], [0, 11, 23], key=KEY)
    close(run.mean[:, 0], [0, 1, 3])
    close(run.diagnostics.innovation, 0)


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


@each_analysis()
@pytest.mark.slow_except("DEnKF")
def test_an_increment_is_a_sample_with_noise_over_its_step(analysis):
    times, cov = np.array([0, 0.1, 0.35, 0.4]), 0.5 ** np.abs(np.arange(4)[:, None] - np.arange(4))
    record, lengths = RNG.normal(size=(4, 4)), np.r_[1, np.diff(times)]
    record[0], record[2, 1] = np.nan, np.nan
    dynamics, prior = jk.SDE(lambda t, x: -jnp.roll(x, 1), 0.3), jk.Gaussian(np.zeros(4), 1.0)
    samples = jk.Samples(identity, lambda t: cov / jnp.interp(t, times, lengths))
    filter = jk.EnKF(5, analysis, inflation=1.05, localization=ring(1.0, 4))
    first, second = (
        jk.assimilate(jk.Model(dynamics, observation, prior), filter, times, values, key=KEY)
        for observation, values in (
            (jk.Increments(identity, cov), record),
            (samples, record / lengths[:, None]),
        )
    )
    close(first.state.ensemble, second.state.ensemble)
    jacobian = np.sum(~np.isnan(record) * np.log(lengths)[:, None])
    close(first.log_likelihood, second.log_likelihood - jacobian)
