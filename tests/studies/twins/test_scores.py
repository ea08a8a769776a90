"""Scores of one ensemble, against their definitions."""

import jax
import numpy as np
import pytest

from jaxenkf.studies.twins import crps

from ...support.common import close


@pytest.mark.parametrize("members", [2, 3, 30, 41, 129])
def test_the_crps_counts_each_pair_of_members_once(members):
    truth, *ensemble = 1e3 + np.random.default_rng(members).normal(size=(members + 1, 5))
    ensemble = np.array(ensemble)
    pairs = np.abs(ensemble[:, None] - ensemble).sum(axis=(0, 1)) / (2 * members * (members - 1))
    close(jax.jit(crps)(ensemble, truth), np.abs(ensemble - truth).mean(axis=0) - pairs)
