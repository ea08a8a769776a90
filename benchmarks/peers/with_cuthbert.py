"""cuthbert's perturbed-observation filter under `jit(vmap(scan))`.

Its ensemble-space form is meant for far fewer members than observations. Here it is slower, and on
JAX 0.10.2 it deadlocks.
"""

import jax
import jax.numpy as jnp
from cuthbert.ensemble_kalman.ensemble_kalman_filter import build_filter

from jaxenkf._jax.threads import single_threaded_blas
from jaxenkf.base.types import PyTree

from ..measuring import timed
from .work import KEY, Outcome, Work


def _filter(work: Work) -> PyTree:
    dynamics, prior, h = work.model.dynamics, work.model.prior, work.step
    size, noise = work.model.dimension, work.model.observation.cov**0.5

    def drift(x: jax.Array) -> jax.Array:
        return dynamics.drift(0.0, x)

    def euler_maruyama(x: jax.Array, key: jax.Array) -> jax.Array:
        return x + h * drift(x) + (h * dynamics.cov) ** 0.5 * jax.random.normal(key, x.shape)

    def runge_kutta(x: jax.Array, key: jax.Array) -> jax.Array:
        k1 = drift(x)
        k2 = drift(x + h / 2 * k1)
        k3 = drift(x + h / 2 * k2)
        return x + h / 6 * (k1 + 2 * (k2 + k3) + drift(x + h * k3))

    return build_filter(
        lambda key: prior.mean + prior.cov**0.5 * jax.random.normal(key, (size,)),
        lambda y: euler_maruyama if dynamics.is_noisy else runge_kutta,
        lambda y: (lambda x: x, noise * jnp.eye(size), y),
        work.filter.members,
        inflation=work.filter.inflation - 1,
    )


def run(work: Work) -> Outcome:
    filter, record = _filter(work), work.truth.observations[1:]

    def one(key: jax.Array) -> PyTree:
        """Our own scan, which keeps moments, where cuthbert's would keep every ensemble."""

        def cycle(state: PyTree, y: jax.Array) -> PyTree:
            state = filter.filter_combine(state, filter.filter_prepare(y, key=key))
            return state, (state.mean, state.ensemble.var(axis=0), state.log_normalizing_constant)

        first = filter.init_prepare(key=key)._replace(model_inputs=record[0])
        return jax.lax.scan(cycle, first, record)[1]

    many = work.replicates is not None
    run = jax.jit(jax.vmap(one) if many else one)
    keys = jax.random.split(KEY, work.replicates) if many else KEY
    with single_threaded_blas():  # which makes it up to 1.5 times faster
        *seconds, (means, _, _) = timed(lambda: run(keys), 2)
    return Outcome(*seconds, work.rmse(means))
