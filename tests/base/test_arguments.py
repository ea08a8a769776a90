"""A constructor's argument reads back as it was given."""

import jaxenkf as jk

from ..support.common import still


def test_arguments_read_back_as_given():
    positions, cov = [0, 1], [1.0, 2.0]
    filter = jk.EnKF(4, inflation=1.06, localization=jk.GaspariCohn(2, positions, positions))
    assert (filter.members, filter.inflation, filter.localization.half_width) == (4, 1.06, 2)
    assert filter.localization.state_positions is positions
    assert jk.SDE(still, cov).drift is still
    assert jk.SDE(still, cov).cov is cov
