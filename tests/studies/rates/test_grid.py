"""Steps must fit the horizon and the reference step."""

import pytest

import jaxenkf as jk

from ...support.common import KEY


def test_a_step_that_does_not_fit_is_refused():
    with pytest.raises(ValueError, match=r"0\.3.*fit are 0\.333.* or 0\.25"):
        jk.convergence_study(
            jk.systems.bounded(), jk.classical(8),
            horizon=1, steps=[0.3], reference_step=0.01, replicates=2, key=KEY,
        )  # fmt: skip
