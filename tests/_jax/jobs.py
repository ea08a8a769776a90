"""Small runs that between them take every special path. A child process prints their numbers."""

import json
import tempfile

import jax
import jax.numpy as jnp
import numpy as np

import jaxenkf as jk

TIMES = 0.05 * np.arange(3)


def replicates():
    run = jk.twin_experiment(
        jk.systems.lorenz63(), jk.EnKF(4, jk.DEnKF()), TIMES, replicates=3, key=jax.random.key(0)
    )
    return jax.tree.leaves(run)


def local():
    taper = jk.GaspariCohn(2.0, np.arange(12), np.arange(12), 12)
    model, filter = jk.systems.lorenz96(12), jk.EnKF(4, jk.ETKF(), localization=taper)
    return jk.assimilate(model, filter, TIMES, np.ones((3, 12)), key=jax.random.key(0)).mean


def _model(step):
    observation = jk.Samples(lambda t, x: jnp.sin(x[:1]), 1.0)
    return jk.Model(jk.Transition(step, 0.5), observation, jk.Gaussian(np.zeros(2), 1.0))


def gradient():
    def score(inflation):
        arguments = _model(lambda t0, t1, x, key: x / 2), jk.EnKF(3, inflation=inflation), TIMES
        return jk.assimilate(*arguments, np.ones((3, 1)), key=jax.random.key(0)).log_likelihood

    return jax.grad(score)(1.1)


def callbacks():
    """How often Python runs, behind a custom derivative, for two replicates."""
    calls = []

    def halved(x):
        calls.append(1)
        return x / 2

    hidden = jax.custom_jvp(lambda x: jax.pure_callback(halved, x, x, vmap_method="sequential"))
    hidden.defjvp(lambda x, change: (hidden(*x), change[0] / 2))
    model = _model(lambda t0, t1, x, key: hidden(x))
    truth = jk.simulate(model, TIMES, key=jax.random.key(0), replicates=2)
    return truth.observations, len(calls)


def study():
    grid = {"horizon": 0.5, "steps": [1 / 4, 1 / 8], "reference_step": 1 / 64, "replicates": 4}
    with tempfile.TemporaryDirectory() as folder:
        found = jk.convergence_study(
            jk.systems.bounded(), jk.modified(4), key=jax.random.key(0), checkpoint=folder, **grid
        )
    return found.error()


def numbers(*jobs):
    leaves = jax.tree.leaves([job() for job in jobs])
    return np.concatenate([np.ravel(leaf).astype(float) for leaf in leaves])


def show(*jobs):
    jax.config.update("jax_enable_x64", True)
    print(json.dumps(numbers(*jobs).tolist()))
