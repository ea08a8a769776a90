"""NaN in the data means that a value was not observed."""

import jax
import numpy as np
import pytest

import jaxenkf as jk

from ..support.common import close, each_analysis, exact_members
from ..support.scalar import B_LIKELIHOOD, analyse_once

UNIT, CORRELATED = exact_members(4, np.eye(2)), np.array([[1, 0.5], [0.5, 1]])
PAIR = jk.GaspariCohn(1.0, [0, 1], [0, 1])


@each_analysis()
@pytest.mark.parametrize("localization", [None, PAIR], ids=["global", "local"])
@pytest.mark.slow_except("global", "local-ETKF")
def test_one_missing_component_keeps_the_other(analysis, localization):
    for y, mean in (([2, np.nan], [1, 0]), ([np.nan, 2], [0, 1])):
        run = analyse_once(analysis, UNIT, CORRELATED, y, localization=localization)
        close(run.mean[0], mean)
        close(run.log_likelihood, B_LIKELIHOOD)


@each_analysis()
@pytest.mark.slow_except("ETKF")
def test_missing_values_do_not_poison_gradients(analysis):
    def score(scale, y):
        run = analyse_once(analysis, UNIT, scale * CORRELATED, y)
        return run.log_likelihood + run.mean.sum()

    records = np.array([[2, np.nan], [np.nan, np.nan], [1.0, 3.0]])
    mapped = jax.jit(jax.vmap(jax.grad(score), (None, 0)))(1.0, records)
    close(mapped, [(score(1 + 1e-5, y) - score(1 - 1e-5, y)) / 2e-5 for y in records], rtol=1e-7)
    close(mapped[:2], [0.25 - 0.5, 0])
