"""Other people's libraries drive `log_likelihood`: Flax trains by it, and NumPyro samples it."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxenkf as jk

from .problems import KEY, seen

pytestmark = [pytest.mark.slow, pytest.mark.heavy]


def test_flax_learns_a_drift_in_minibatches():
    linen = pytest.importorskip("flax.linen")
    network = linen.Sequential([linen.Dense(16), jnp.tanh, linen.Dense(1)])

    def truth_of(x):
        return 1 - 2 * jnp.tanh(x)

    def model(drift):
        return jk.Model(jk.SDE(drift, 0.05), jk.Samples(seen, 0.01), jk.Gaussian([0.0], 1.0))

    times, lengths = 0.2 * np.arange(8), 4 + np.arange(64) % 5
    truth = jk.simulate(model(lambda t, x: truth_of(x)), times, replicates=64, key=KEY)
    values = [y[:n] for y, n in zip(truth.observations, lengths, strict=True)]
    records, optimizer = jk.Records([times[:n] for n in lengths], values), optax.adam(0.03)

    def loss(weights, indices, key):
        learnt = model(lambda t, x: network.apply(weights, x))
        return -jk.log_likelihood(learnt, jk.EnKF(16), records[indices], key=key)

    @jax.jit
    def update(weights, state, key):
        gradient = jax.grad(loss)(weights, jax.random.choice(key, 64, (16,), replace=False), key)
        change, state = optimizer.update(gradient, state)
        return optax.apply_updates(weights, change), state

    def error(weights):
        x = truth.states.reshape(-1, 1)
        return np.linalg.norm(network.apply(weights, x) - truth_of(x)) / np.linalg.norm(truth_of(x))

    weights = network.init(KEY, jnp.zeros(1))
    state, before = optimizer.init(weights), error(weights)
    for key in jax.random.split(KEY, 150):
        weights, state = update(weights, state, key)
    assert error(weights) < min(before, 1) / 2  # 1 is the error of no drift at all


TIMES, NOISE, DRIVING = np.arange(30.0), 0.5, 1.0


def _model(memory):
    dynamics = jk.Transition(lambda t0, t1, x, key: memory * x, DRIVING)
    return jk.Model(dynamics, jk.Samples(seen, NOISE), jk.Gaussian([0.0], 1.0))


def _kalman(memory, record):
    mean, variance, total = 0.0, 1.0, 0.0
    for (value,) in record:
        spread = variance + NOISE
        total -= ((value - mean) ** 2 / spread + np.log(2 * np.pi * spread)) / 2
        mean, variance = mean + variance / spread * (value - mean), variance * NOISE / spread
        mean, variance = memory * mean, memory**2 * variance + DRIVING
    return total


def _moments(grid, log_density):
    weights = np.asarray(jax.nn.softmax(log_density))
    mean = weights @ grid
    return mean, np.sqrt(weights @ grid**2 - mean**2)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # NumPyro's, of JAX
def test_nuts_finds_the_exact_posterior_within_the_ensembles_noise():
    numpyro = pytest.importorskip("numpyro")
    record = np.asarray(jk.simulate(_model(0.7), TIMES, key=KEY).observations)

    def score(memory, key):
        return jk.log_likelihood(_model(memory), jk.EnKF(50), TIMES, record, key=key)

    def posterior():
        memory = numpyro.sample("memory", numpyro.distributions.Uniform(0, 1))
        numpyro.factor("data", score(memory, KEY))

    nuts = numpyro.infer.NUTS(posterior)
    chain = numpyro.infer.MCMC(nuts, num_warmup=100, num_samples=400, progress_bar=False)
    with jax.numpy_rank_promotion("allow"):
        chain.run(KEY)
    samples = np.asarray(chain.get_samples()["memory"])
    effective = numpyro.diagnostics.effective_sample_size(samples[None])

    # By quadrature: the exact posterior, and how far 32 other keys move the ensemble's.
    grid = (np.arange(25) + 0.5) / 25
    mean, deviation = _moments(grid, _kalman(grid, record))
    scores = jax.jit(jax.vmap(jax.vmap(score, (0, None)), (None, 0)))
    means, deviations = _moments(grid, scores(grid, jax.random.split(KEY, 32)))
    assert np.sqrt(np.mean((means - mean) ** 2)) < deviation / 2
    errors = np.hypot(means.std(), deviation / effective**0.5)
    assert abs(samples.mean() - mean) < 4 * errors
    errors = np.hypot(deviations.std(), deviation / (2 * effective) ** 0.5)
    assert abs(samples.std() - deviation) < 4 * errors
