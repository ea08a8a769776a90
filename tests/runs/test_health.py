"""A lost filter says so, from its innovations alone."""

import dataclasses
import functools

import numpy as np

import jaxenkf as jk

from ..support.common import KEY, close, mean_is
from ..support.motion import warns

MODEL, TIMES = jk.systems.lorenz96(), 0.05 * np.arange(600)


@functools.cache
def _run(members, inflation, limit=np.inf):
    record = jk.simulate(MODEL, TIMES, key=KEY).observations
    filter = jk.EnKF(members, jk.DEnKF(), inflation=inflation, outlier_limit=limit)
    return jk.assimilate(MODEL, filter, TIMES, record, key=KEY)


def test_a_healthy_filter_is_consistent_and_has_no_warning():
    run = _run(40, 1.02)
    squares = np.asarray(run.diagnostics.innovation**2 / run.diagnostics.innovation_variance)
    close(run.consistency, squares.mean())
    mean_is(squares.mean(axis=1), 1, allowance=0.02)  # the inflation is a little generous
    assert run.warnings == ()


def test_a_lost_filter_warns():
    run = _run(10, 1.02)
    assert run.consistency > 10
    warns(run, "lost the truth")


def test_a_filter_that_is_lost_late_warns():
    healthy = _run(40, 1.02)
    late = np.where(np.arange(600)[:, None] < 560, 1, 4.5) * healthy.diagnostics.innovation
    run = dataclasses.replace(healthy, diagnostics=healthy.diagnostics._replace(innovation=late))
    assert run.consistency < 3
    warns(run, "lost the truth")


def test_a_filter_that_is_locked_out_warns():
    assert any("locked out" in sentence for sentence in _run(10, 1.02, 3.0).warnings)
    assert _run(40, 1.02, 3.0).warnings == ()
