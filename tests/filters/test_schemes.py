"""The manual's three new methods, written from public names, go wherever a filter goes."""

import re

import jax
import numpy as np
import pytest

import jaxenkf as jk

from ..support.common import KEY, close, same_trees
from ..support.processes import ROOT

PAGE = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
EXAMPLES = re.findall(r"(?ms)^```python\n(class .*?)^```", PAGE)
PARTS = {"jk": jk, "jnp": jax.numpy, "__name__": __name__}
for example in EXAMPLES:
    exec(example.partition("\n\n\n")[0], PARTS)

MODEL, TIMES = jk.systems.linear(continuous=False), 0.1 * np.arange(12)
RECORD = 3 * np.random.default_rng(0).normal(size=(12, 2))


def test_each_example_is_short():
    assert [len(example.splitlines()) < 30 for example in EXAMPLES] == [True] * 3


def test_an_inflations_memory_goes_on_with_start_and_rests_without_data():
    filter = jk.EnKF(8, PARTS["PartialGain"](0.6), inflation=PARTS["Humble"]())
    whole = jk.assimilate(MODEL, filter, TIMES, RECORD, key=KEY)
    first = jk.assimilate(MODEL, filter, TIMES[:5], RECORD[:5], key=KEY)
    later = jk.assimilate(MODEL, filter, TIMES[5:], RECORD[5:], key=KEY, start=first.state)
    same_trees((later.state, later.inflation), (whole.state, whole.inflation[5:]))
    assert whole.state.memory > 2
    idle = jk.assimilate(MODEL, filter, TIMES[5:], np.nan * RECORD[5:], key=KEY, start=first.state)
    close(idle.state.memory, first.state.memory)
    close(idle.inflation, 1)


@pytest.mark.slow
def test_a_scheme_runs_in_a_twin_experiment_and_a_smoother_refuses_it():
    twice, once = jk.EnKF(8, jk.ETKF(), scheme=PARTS["TwoHalves"]()), jk.EnKF(8, jk.ETKF())
    with pytest.raises(ValueError, match="cannot tell what the `scheme` TwoHalves"):
        jk.smooth(MODEL, twice, TIMES, RECORD, key=KEY)
    close(*(jk.twin_experiment(MODEL, f, TIMES, replicates=2, key=KEY).rmse for f in (twice, once)))
