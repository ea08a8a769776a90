"""What JAX would get wrong in a user's function, without a word."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxenkf as jk

from ...support.common import KEY, close, still
from ...support.motion import from_point, unobserved, warns

pytestmark = pytest.mark.portable

RNG = np.random.default_rng(0)


def _seen_through(g, **options):
    model = from_point(jk.SDE(still), [1.0, 2.0], jk.Samples(g, 1.0))
    return jk.simulate(model, [0, 1, 2], key=KEY, **options)


@pytest.mark.parametrize(
    ("g", "index"),
    [(lambda t, x: x[2], 2), (lambda t, x: x[-3], -3), (jax.jit(lambda t, x: x[5]), 5)],
)
def test_a_fixed_index_out_of_range_is_refused(g, index):
    with pytest.raises(ValueError, match=f"`g` uses the index {index}.*length 2"):
        _seen_through(g)


@pytest.mark.parametrize(
    "g",
    [
        lambda t, x: x[np.array([0, 2])],
        lambda t, x: x.at[2].set(0.0),
        lambda t, x: x * jnp.arange(2.0)[t.astype(int)],
    ],
    ids=["array", "assignment", "table"],
)
def test_any_other_index_out_of_range_warns(g):
    warns(_seen_through(g), "out of range")


def test_an_index_from_inputs_warns_only_if_it_is_out_of_range():
    def g(t, x, inputs):
        padded = x[jnp.clip(inputs + 1, 0, 1)] + jnp.interp(t, jnp.arange(2.0), x)
        return x[inputs] + jnp.roll(x, inputs)[::2] + padded

    assert _seen_through(g, inputs=np.array([0, -2, 1])).warnings == ()
    warns(_seen_through(g, inputs=np.array([0, 2, 1])), "out of range")


@pytest.mark.parametrize(
    "dynamics",
    [
        jk.Transition(lambda t0, t1, x, key: x + RNG.normal()),
        jk.Transition(lambda t0, t1, x, key: x + RNG.normal(size=x.shape)),
        jk.SDE(lambda t, x: jax.random.normal(jax.random.key(RNG.integers(2**30)), x.shape)),
        jk.SDE(lambda t, x: x * jnp.asarray(RNG.random(1))),
    ],
)
def test_numpy_noise_that_a_trace_would_freeze_is_refused(dynamics):
    with pytest.raises(ValueError, match=r"np\.random.*`external`"):
        unobserved(from_point(dynamics), [0, 1, 2])


@pytest.mark.parametrize(
    "step",
    [
        lambda t0, t1, x, key: solve_ivp(lambda t, y: -y, (t0, t1), x).y[:, -1],
        lambda t0, t1, x, key: np.sin(x),
        lambda t0, t1, x, key: x if x[0] > 0 else -x,
    ],
)
def test_numpy_on_a_tracer_names_external(step):
    with pytest.raises((TypeError, ValueError), match=r"`step` failed.*`external`"):
        unobserved(from_point(jk.Transition(step)), [0, 1])


@pytest.mark.slow
def test_masked_cells_stay_out_of_a_gradient():
    members = np.array([[[1.0, np.nan], [2, 3]], [[3, np.nan], [4, 5]]])

    def total(rate):
        dynamics = jk.Transition(lambda t0, t1, x, key: rate * x)
        model = jk.Model(dynamics, jk.Samples(lambda t, x: x[0, 0], 1.0), jk.Ensemble(members))
        run = jk.assimilate(model, jk.classical(2), [0, 1], [np.nan] * 2, key=KEY)
        return jnp.nansum(run.mean[-1])

    close(jax.grad(total)(0.5), 9)
