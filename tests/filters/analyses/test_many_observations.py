"""The ETKF in float32, with so many observations that `G` is large at any conditioning."""

import jax
import numpy as np
import pytest

import jaxenkf as jk
from jaxenkf.filters.analyses import etkf
from jaxenkf.filters.analyses.stable import stable_transform

from ...support.common import close
from ..localization.reference import evidence

pytestmark = pytest.mark.usefixtures("float32")
MEMBERS, SIZE = 9, 4000


def _exact(row):
    """The increment and the misfit, by an SVD in float64."""
    anomalies, predicted, innovation, _ = row
    basis, values, right = np.linalg.svd(predicted / (MEMBERS - 1) ** 0.5, full_matrices=False)
    totals, seen = 1 + values**2, right @ innovation
    move = basis @ (values * seen / totals) / (MEMBERS - 1) ** 0.5
    weights = move[None] + (basis * (totals**-0.5 - 1)[None]) @ basis.T
    misfit = innovation @ innovation - seen @ (seen * (1 - 1 / totals)) + np.log(totals).sum()
    return weights @ anomalies, misfit


def test_only_an_ill_conditioned_row_takes_the_stable_path(monkeypatch):
    def marked(row):
        increment, misfit = stable_transform(row)
        return jk.Update(increment, -misfit)

    monkeypatch.setattr(etkf, "stable_transform", marked)
    update = jax.jit(lambda row: etkf.transform_update(row))
    for first, sign in ((1.0, 1), (2000.0, -1)):
        row = evidence(MEMBERS, 3, SIZE, np.append(first, np.ones(SIZE - 1)))
        row = row._replace(innovation=row.innovation / 30)  # so that the determinant counts
        (increment, misfit), found = _exact(row), update(row)
        close(found.increment, increment, rtol=0, atol=2e-5)
        close(found.misfit, sign * misfit, rtol=1e-4)


def test_no_loop_of_the_stable_path_runs_over_the_observations():
    assert f"length={SIZE}" not in str(jax.make_jaxpr(stable_transform)(evidence(MEMBERS, 3, SIZE)))
