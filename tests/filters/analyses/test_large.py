"""The gain analyses on large states and with many observations."""

import jax
import numpy as np
import pytest

import jaxenkf as jk
from jaxenkf import reference
from jaxenkf._jax import traces

from ...support.common import KEY, close, random_cov, ring, static_model

pytestmark = pytest.mark.heavy


def _arguments(members, stride, cov=1.0, localized=True):
    size = members.shape[1]
    model = static_model(members, cov, lambda t, x: x[::stride])
    taper = ring(2.0 * stride, size, stride) if localized else None
    filter = jk.EnKF(len(members), jk.DEnKF(), localization=taper)
    return model, filter, [0], np.sin(np.arange(size // stride))[None]


def _ring_weights(sources, targets, size, half_width):
    gaps = np.abs(sources[:, None] - targets[None])
    return reference.gaspari_cohn(np.minimum(gaps, size - gaps) / half_width)


@pytest.mark.parametrize("correlated", [False, True])
@pytest.mark.slow_except("True")
def test_a_large_tapered_gain_is_the_dense_formula(correlated):
    rng, places = np.random.default_rng(0), np.arange(1200)
    members, cov = rng.normal(size=(6, 1200)), random_cov(rng, 120) if correlated else np.eye(120)
    *_, y = arguments = _arguments(members, 10, cov if correlated else 1.0)
    run = jk.assimilate(*arguments, key=KEY)
    tapered = (_ring_weights(places, places, 1200, 20.0) * np.cov(members.T))[::10]
    total, innovation = tapered[:, ::10] + cov, y[0] - members.mean(axis=0)[::10]
    solved = np.linalg.solve(total, innovation)
    close(run.mean[0], members.mean(axis=0) + solved @ tapered)
    close(run.log_likelihood, -(solved @ innovation + np.linalg.slogdet(2 * np.pi * total)[1]) / 2)


@pytest.mark.parametrize(("stride", "localized"), [(100, True), (2, False)])
def test_nothing_is_much_larger_than_the_ensemble(stride, localized):
    members = np.zeros((20, 40_000))
    arguments = _arguments(members, stride, localized=localized)
    program = jax.make_jaxpr(lambda: jk.assimilate(*arguments, key=KEY, throw=False).mean)()
    largest = max(traces.size(x) for line, _ in traces.equations(program) for x in line.outvars)
    assert largest <= 4 * members.size


@pytest.mark.slow
def test_many_observations_are_sent_to_the_linear_analyses():
    run = jk.assimilate(*_arguments(np.random.default_rng(0).normal(size=(4, 1001)), 1), key=KEY)
    assert any("ETKF() and of EAKF()" in sentence for sentence in run.warnings)
    with pytest.raises(ValueError, match=r"Use ETKF\(\) or EAKF\(\)"):
        jk.assimilate(*_arguments(np.zeros((4, 20_001)), 1), key=KEY)
