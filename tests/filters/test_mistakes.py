"""A bad filter is refused before compiling."""

import pytest

import jaxenkf as jk

from ..support.common import stay
from ..support.mistakes import SAMPLED, is_refused, run_with

MISTAKES = {
    "`members` must be at least 2": lambda: jk.classical(1),
    "`members` must be a whole number": lambda: jk.classical(8.0),
    "at least 3 `members`": lambda: run_with(jk.modified(2)),
    "`alpha` must lie in": lambda: jk.RTPS(1.5),
    "`inflation` must lie in": lambda: jk.EnKF(4, inflation=0.0),
    "no continuous limit: `inflation": lambda: jk.EnKF(4, inflation=1.1).limit(),
    "no continuous limit: `rotate": lambda: jk.EnKF(4, jk.ETKF(rotate=True)).limit(),
    "not `SDE` and `Samples`": lambda: run_with(
        jk.mixed(4).limit(), observation=SAMPLED.observation
    ),
    "not `Transition` and": lambda: run_with(jk.mixed(4).limit(), dynamics=jk.Transition(stay)),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_refused_before_compiling(message, compilations):
    is_refused(MISTAKES[message], message, compilations)
