"""A bad taper is refused before compiling."""

import pytest

import jaxenkf as jk

from ...support.common import ring
from ...support.mistakes import is_refused, run_with

MISTAKES = {
    "above `max_half_width`": lambda: ring(3.0, 2, max_half_width=2),
    "`state_positions` has 3 rows": lambda: run_with(jk.EnKF(4, localization=ring(1.0, 3))),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_refused_before_compiling(message, compilations):
    is_refused(MISTAKES[message], message, compilations)
