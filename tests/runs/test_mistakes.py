"""A bad argument of a run is refused before compiling."""

import pytest

import jaxenkf as jk

from ..support.common import KEY
from ..support.mistakes import MODEL, RECORD, TIMES, is_refused, run_with

MISTAKES = {
    "misaligned": lambda: run_with(record=RECORD + 1),
    "`key` must be": lambda: run_with(options={"key": 0}),
    "apply to replicates": lambda: run_with(options={"chunk_size": 4}),
    "`smooth` cannot use": lambda: jk.smooth(MODEL, jk.modified(4), TIMES, RECORD, key=KEY),
    "`lag` must be": lambda: jk.smooth(MODEL, jk.mixed(4), TIMES, RECORD, key=KEY, lag=-1),
    "One run would need": lambda: run_with(jk.classical(10**12)),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_refused_before_compiling(message, compilations):
    is_refused(MISTAKES[message], message, compilations)
