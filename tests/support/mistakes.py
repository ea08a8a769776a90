"""A small run to get wrong, and the check that a mistake is refused."""

import dataclasses

import numpy as np
import pytest

import jaxenkf as jk

from .common import KEY

MODEL, TIMES, RECORD = jk.systems.linear(), np.arange(4.0) / 4, np.zeros((4, 2))
SAMPLED = jk.systems.linear(continuous=False)


def run_with(filter=jk.classical(4), record=RECORD, options=None, **parts):
    model = dataclasses.replace(MODEL, **parts)
    return jk.assimilate(model, filter, TIMES, record, **({"key": KEY} | (options or {})))


def is_refused(mistake, message, compilations):
    with pytest.raises((ValueError, TypeError), match=message):
        mistake()
    assert sum(compilations) < 0.25  # at most a single operation's, never a scan's
