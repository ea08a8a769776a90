"""Results that come out of `vmap`, and states that go into it."""

import jax
import numpy as np
import pytest

import jaxenkf as jk

from ...support.common import KEY, close, same_trees

MODEL, FILTER, TIMES = jk.systems.ornstein_uhlenbeck(continuous=False), jk.mixed(4), [0.0, 0.5]


def test_a_mapped_result_says_how_to_take_one():
    def twin(inflation):
        filter = jk.EnKF(4, jk.DEnKF(), inflation=inflation)
        return jk.twin_experiment(MODEL, filter, TIMES, replicates=7, key=KEY)

    both = jax.vmap(twin)(np.array([1.0, 1.1]))
    assert "holds 2 results" in str(both)
    with pytest.raises(ValueError, match=r"jax.tree.map\(lambda x: x\[0\], result\)"):
        both.plot()
    assert "4 members: 7 replicates" in str(jax.tree.map(lambda x: x[0], both))


def test_a_state_of_replicates_can_be_mapped_over_even_after_saving(tmp_path):
    run = jk.assimilate(MODEL, FILTER, TIMES, np.ones((2, 1)), key=KEY, replicates=3)
    assert np.shape(run.state.rows) == np.shape(run.state.time) == ()
    run.save(tmp_path / "run.npz")
    run.state.save(tmp_path / "state.npz")
    for state in (jk.load(tmp_path / "run.npz").state, jk.load(tmp_path / "state.npz")):
        same_trees(state, run.state)

    def ahead(state):
        return jk.forecast(MODEL, FILTER, [1.0], start=state, key=KEY).mean

    last = jax.tree.map(lambda x: x[2], run.state)
    close(last.ensemble, run.state.ensemble[2])
    close(jax.vmap(ahead)(run.state)[2], ahead(last))
