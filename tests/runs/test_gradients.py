"""Both modes of differentiation against central differences, and JAX's other transformations."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxenkf as jk

from ..support.common import KEY, close, identity, ring, same_trees

RNG = np.random.default_rng(0)
TIMES, RECORD = np.array([0, 0.1, 0.25, 0.3, 0.4]), 0.3 * RNG.normal(size=(5, 4))
RECORD[0], RECORD[2, 1], RECORD[3] = np.nan, np.nan, np.nan
# A drift's rate, the two covariances, the prior's, an inflation and a half-width.
POINT = np.array([0.8, 0.5, 0.7, 1.2, 0.4, 0.9])


def _model(theta, kind):
    """Its covariances are multiples of the identity, so all their eigenvalues repeat."""

    def drift(t, x):
        return theta[0] * jnp.sin(jnp.roll(x, 1)) - x

    Q, C, P = (theta[i] * jnp.eye(4) for i in (1, 2, 3))
    dynamics = {
        "map": jk.Transition(lambda t0, t1, x, key: drift(t0, x), Q),
        "diffusion": jk.SDE(drift, diffusion=lambda t, x: theta[1] * jnp.diag(jnp.cos(x))),
    }.get(kind, jk.SDE(drift, Q))
    observation = jk.Samples if kind in ("map", "samples") else jk.Increments
    return jk.Model(dynamics, observation(identity, C), jk.Gaussian(jnp.zeros(4), P))


def _local(theta, **options):
    return {"inflation": 1 + theta[4], "localization": ring(theta[5], 4, **options)}


STEADY = jk.DeterministicNoise()
FILTERS = {
    "perturbed": ("samples", lambda p: jk.EnKF(3, inflation=1 + p[4])),
    "local DEnKF": ("samples", lambda p: jk.EnKF(6, jk.DEnKF(), **_local(p))),
    "ETKF": ("map", lambda p: jk.EnKF(6, jk.ETKF(), STEADY, jk.RTPS(p[4]))),
    "small ETKF": ("samples", lambda p: jk.EnKF(4, jk.ETKF(True), inflation=jk.RTPP(p[4]))),
    "LETKF": ("samples", lambda p: jk.EnKF(6, jk.ETKF(), **_local(p, max_half_width=1))),
    "EAKF": ("diffusion", lambda p: jk.EnKF(6, jk.EAKF())),
    "local EAKF": ("samples", lambda p: jk.EnKF(6, jk.EAKF(), **_local(p))),
    "classical limit": ("increments", lambda p: jk.EnKF(6, localization=ring(p[5], 4)).limit()),
    "modified limit": ("increments", lambda p: jk.EnKF(9, jk.DEnKF(), STEADY).limit()),
}


def _check_both_modes(function):
    @jax.jit
    def derivatives(theta, direction):
        return *jax.value_and_grad(function)(theta), jax.jvp(function, (theta,), (direction,))[1]

    direction = np.linspace(1, -2, 6)
    _, reverse, forward = derivatives(POINT, direction)
    values = [[derivatives(POINT + s * e, direction)[0] for s in (1e-5, -1e-5)] for e in np.eye(6)]
    differences = np.array(values) @ [1, -1] / 2e-5
    assert np.all(np.abs(differences[:4]) > 1e-4)
    close(reverse, differences, rtol=1e-6, atol=1e-7)
    close(forward, differences @ direction, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("name", FILTERS)
@pytest.mark.slow_except("LETKF", "classical")
def test_gradients_through_a_filter(name):
    kind, filter = FILTERS[name]

    def score(theta):
        run = jk.assimilate(_model(theta, kind), filter(theta), TIMES, RECORD, key=KEY, throw=False)
        return run.log_likelihood + jnp.sum(jnp.sin(run.state.ensemble)) + jnp.sum(run.variance)

    _check_both_modes(score)


@pytest.mark.parametrize(
    ("name", "lag"), [("perturbed", None), ("local DEnKF", None), ("small ETKF", 2)]
)
@pytest.mark.slow
def test_gradients_through_the_smoother(name, lag):
    kind, filter = FILTERS[name]

    def score(theta):
        result = jk.smooth(_model(theta, kind), filter(theta), TIMES, RECORD, key=KEY, lag=lag)
        return jnp.sum(jnp.sin(result.mean)) + jnp.sum(result.variance)

    _check_both_modes(score)


@pytest.mark.slow
def test_models_filters_and_results_pass_through_jit_vmap_and_grad():
    model, filter = _model(POINT, "samples"), jk.EnKF(6, jk.DEnKF(), inflation=1.1)

    def run(model, filter, key):
        return jk.assimilate(model, filter, TIMES, RECORD, key=key)

    keys, inflations = jax.random.split(KEY, 2), np.array([1.1, 1.3])
    filters = jax.vmap(lambda inflation: jk.EnKF(6, jk.DEnKF(), inflation=inflation))(inflations)
    runs = jax.jit(jax.vmap(run, (None, 0, 0)))(model, filters, keys)
    same_trees(runs.mean[0], run(model, filter, keys[0]).mean)
    slopes = jax.grad(lambda pair: run(*pair, KEY).log_likelihood)((model, filter))
    moved = [eqx.tree_at(lambda f: f.inflation, filter, 1.1 + s) for s in (1e-6, -1e-6)]
    high, low = (run(model, each, KEY).log_likelihood for each in moved)
    close(slopes[1].inflation, (high - low) / 2e-6, rtol=1e-6)


@pytest.mark.slow
def test_replicates_inside_a_transformation_are_the_same_replicates():
    def rmse(inflation):
        model, filter = jk.systems.linear(), jk.EnKF(4, inflation=inflation)
        return jk.twin_experiment(model, filter, TIMES, replicates=3, key=KEY).rmse.mean()

    value, slope = jax.jit(jax.value_and_grad(rmse))(1.1)
    close(value, rmse(1.1))
    close(slope, (rmse(1.1 + 1e-6) - rmse(1.1 - 1e-6)) / 2e-6, rtol=1e-5)
