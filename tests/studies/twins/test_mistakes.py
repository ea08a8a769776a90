"""A bad argument of a twin experiment is refused before compiling."""

import pytest

import jaxenkf as jk

from ...support.common import KEY
from ...support.mistakes import MODEL, SAMPLED, TIMES, is_refused


def _twin(**options):
    return jk.twin_experiment(MODEL, jk.classical(4), TIMES, replicates=2, key=KEY, **options)


MISTAKES = {
    "nothing would be scored": lambda: _twin(burn_in=3),
    "`truth` has": lambda: _twin(truth=SAMPLED),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_refused_before_compiling(message, compilations):
    is_refused(MISTAKES[message], message, compilations)
