"""Totals over several rows, given as `Increments` with rows of NaN between them."""

import numpy as np
import pytest

import jaxenkf as jk
from jaxenkf.runs.problem import read_problem

MODEL = jk.Model(
    jk.SDE(lambda t, x: 0 * x, 0.01), jk.Increments(lambda t, x: x, 1.0), jk.Gaussian([5.0], 25.0)
)
DAYS = np.arange(22.0)


@pytest.mark.parametrize(
    ("is_observed", "warns"), [(DAYS % 7 == 0, True), (DAYS % 7 != 3, False), (DAYS < 2, False)]
)
def test_only_values_that_are_all_apart_are_doubted(is_observed, warns):
    record = np.where(is_observed & (DAYS > 0), 70.0, np.nan)
    cautions = read_problem(MODEL, jk.EnKF(4), DAYS, record, None).cautions
    assert any("rows of NaN between" in text for text in cautions) == warns
