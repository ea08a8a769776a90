"""A bad taper is refused before compiling."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxenkf as jk

from ...support.common import ring
from ...support.mistakes import is_refused, run_with


def _run_taper(*arguments):
    return run_with(jk.EnKF(4, localization=jk.GaspariCohn(*arguments)))


MISTAKES = {
    "above `max_half_width`": lambda: ring(3.0, 2, max_half_width=2),
    "`state_positions` has 3 rows": lambda: run_with(jk.EnKF(4, localization=ring(1.0, 3))),
    "`observation_positions` has 1 rows": lambda: _run_taper(1.0, [0, 1], [0]),
    "`observation_positions` has 3 rows": lambda: _run_taper(1.0, [0, 1], lambda t: jnp.ones(3)),
    "`observation_positions` holds NaN in row 1": lambda: _run_taper(1.0, [0, 1], [0, np.nan]),
    "`observation_positions` has a parameter named `inputs`": lambda: _run_taper(
        1.0, [0, 1], lambda t, inputs: inputs
    ),
    "`state_positions` holds NaN for component 1": lambda: _run_taper(1.0, [0, np.nan], [0, 1]),
    "only `observation_positions` may be a function": lambda: jk.GaspariCohn(1.0, len, [0]),
    "`observation_positions` has 2": lambda: jk.GaspariCohn(1.0, [0, 1], np.eye(2)),
    "`half_width` has 3": lambda: jk.GaspariCohn([1, 2, 3], np.eye(2), np.eye(2)),
    "`half_width` must lie in": lambda: jk.GaspariCohn([1, 0], np.eye(2), np.eye(2)),
    "`half_width` is 1, 3, above": lambda: jk.GaspariCohn([1, 3], np.eye(2), np.eye(2), None, 2),
    "`period` must be one positive number": lambda: jk.GaspariCohn(1, [0], [0], period=[4, 4]),
    "`latitude` holds 120": lambda: jk.on_sphere([10, 120], [0, 0]),
    "do not broadcast": lambda: jk.on_sphere([1, 2], [1, 2, 3]),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_refused_before_compiling(message, compilations):
    is_refused(MISTAKES[message], message, compilations)
