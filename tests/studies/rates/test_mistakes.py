"""A bad argument of a rate study is refused before compiling."""

import pytest

import jaxenkf as jk

from ...support.common import KEY
from ...support.mistakes import MODEL, SAMPLED, is_refused


def _study(model=MODEL, filter=jk.classical(8), **options):
    grid = {"horizon": 1, "steps": [0.5, 0.25], "reference_step": 1 / 64, "replicates": 4}
    return jk.convergence_study(model, filter, key=KEY, **(grid | options))


MISTAKES = {
    "One that fits is 0.015625": lambda: _study(reference_step=0.1),
    "holds a step twice": lambda: _study(steps=[0.5, 0.5]),
    "observed through `Increments`": lambda: _study(SAMPLED),
    "`substeps` must be 1": lambda: _study(jk.systems.lorenz63(substeps=2, continuous=True)),
    "need at least 3 `members`": lambda: _study(filter=jk.modified(2)),
    "`replicates` must be at least 2": lambda: _study(replicates=1),
    "The results would need about .* GiB": lambda: _study(replicates=2**31 - 1),
    "One replicate would need": lambda: _study(filter=jk.classical(10**12)),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_refused_before_compiling(message, compilations):
    is_refused(MISTAKES[message], message, compilations)
