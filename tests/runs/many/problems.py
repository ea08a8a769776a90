"""Three short records with their own times and inputs, which the tests here share."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxenkf as jk

KEY, FILTER = jax.random.key(3), jk.EnKF(4)
_random = np.random.default_rng(0)
TIMES = [np.cumsum(_random.uniform(0.1, 0.3, rows)) for rows in (3, 6, 1)]
VALUES = [_random.normal(size=(len(times), 1)) for times in TIMES]
INPUTS = [_random.uniform(0.5, 1.5, len(times)) for times in TIMES]
VALUES[1][2] = np.nan
RECORDS = jk.Records(TIMES, VALUES, INPUTS)
BROKEN = jk.Records(TIMES, VALUES, [-INPUTS[0], *INPUTS[1:]])  # the drift takes their root


class Drift(eqx.Module):
    rate: jax.Array

    def __call__(self, t, x, inputs):
        return jnp.sqrt(self.rate * inputs) - self.rate * x


def seen(t, x):
    return x


def model_at(rate, prior=jk.Gaussian([0.0], 1.0)):
    return jk.Model(jk.SDE(Drift(jnp.asarray(rate)), 0.3), jk.Samples(seen, 0.2), prior)


def alone(call, model, filter, number, **options):
    """A record's run as the replicate of its number, which owes nothing to `Records`."""
    record = TIMES[number], VALUES[number]
    options |= {"inputs": INPUTS[number], "replicates": number + 1}
    return call(model, filter, *record, key=KEY, **options)[number]


def assert_same(found, wanted):
    assert jax.tree.structure(found) == jax.tree.structure(wanted)
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(wanted), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-6, atol=1e-7, strict=False)
        assert np.shape(a) == np.shape(b)


def slope(function, at, step=1e-5):
    return (function(at + step) - function(at - step)) / (2 * step)
