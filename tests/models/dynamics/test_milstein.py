"""Milstein's step, against geometric Brownian motion's formulas and against Euler's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxenkf as jk

from ...support.common import KEY, close, identity, slope_is, still

TIMES = np.arange(5) / 4
MIXING = np.array([[0.5, 0.2], [-0.3, 0.4]])


def geometric(t, x):
    return x[:, None] * MIXING


def twisted(t, x):
    return jnp.diag(x[::-1])


def constant(t, x):
    return jnp.asarray(MIXING)


def model(diffusion, solver):
    dynamics = jk.SDE(still, diffusion=diffusion, solver=solver)
    return jk.Model(dynamics, jk.Increments(identity, 100.0), jk.Gaussian(np.ones(2), 0.01))


def states(*parts):
    return np.asarray(jk.simulate(model(*parts), TIMES, key=KEY).states)


def test_a_step_is_the_exact_solution_to_second_order():
    euler, milstein = (states(geometric, solver) for solver in (jk.Euler(), jk.Milstein()))
    noise = euler[1:] / euler[:-1] - 1
    correction = (noise**2 - np.sum(MIXING**2, axis=1) / 4) / 2
    close(milstein[1:] / milstein[:-1], 1 + noise + correction)


def test_for_additive_noise_it_is_euler():
    close(states(constant, jk.Milstein()), states(constant, jk.Euler()))


def test_noise_that_does_not_commute_is_refused_even_if_traced():
    with pytest.raises(ValueError, match=r"does not commute.*Euler"):
        states(twisted, jk.Milstein())
    run = jax.jit(lambda m: jk.simulate(m, TIMES, key=KEY, throw=False).ok)
    assert not run(model(twisted, jk.Milstein()))


@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.parametrize(("solver", "slope"), [(jk.Euler(), 1), (jk.Milstein(), 2)])
def test_it_doubles_the_slope_of_the_squared_distance(solver, slope):
    def distance(t, ensemble, limit):
        return jnp.sum((ensemble - limit) ** 2)

    blind = jk.Model(
        model(geometric, solver).dynamics, jk.Increments(still, 1.0), jk.Gaussian(np.ones(2), 0.01)
    )
    study = jk.convergence_study(
        blind, jk.mixed(4), horizon=1.0, steps=[2**-3, 2**-4, 2**-5], reference_step=2**-10,
        replicates=512, key=KEY, measure=distance,
    )  # fmt: skip
    slope_is(study.rate("final"), slope, allowance=0.05)  # the reference's own error, and h²
