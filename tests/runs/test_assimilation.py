"""Whole runs: their shapes, their replicates, their memory, and going on from a state."""

import jax
import numpy as np
import pytest

import jaxenkf as jk
from jaxenkf._jax import traces

from ..support.common import KEY, close, each_analysis, identity, same_trees, still


@each_analysis()
@pytest.mark.slow_except("EAKF")
def test_equal_sizes_are_not_confused(analysis):
    rng = np.random.default_rng(0)
    model = jk.Model(
        jk.SDE(jk.Linear(rng.normal(size=(3, 3))), [1.0, 2.0, 3.0]),
        jk.Samples(jk.Linear(rng.normal(size=(3, 3))), [3.0, 1.0, 2.0]),
        jk.Ensemble(rng.normal(size=(3, 3))),
    )
    arguments, records = (model, jk.EnKF(3, analysis), [0, 0.1, 0.2]), rng.normal(size=(3, 3, 3))
    stacked = jk.assimilate(*arguments, records, key=KEY, replicates=3)
    close(stacked.mean[0], jk.assimilate(*arguments, records[0], key=KEY).mean)
    for index, record in enumerate(records):
        close(
            stacked.mean[index],
            jk.assimilate(*arguments, record, key=KEY, replicates=3).mean[index],
        )


@each_analysis()
@pytest.mark.slow_except("PerturbedObs")
def test_one_bad_replicate_spoils_no_other(analysis):
    model = jk.Model(
        jk.SDE(lambda t, x: -(x**3), 0.1), jk.Samples(identity, 0.1), jk.Gaussian([0], 0.1)
    )
    records, times = np.zeros((8, 12, 1)), 0.1 * np.arange(12)
    sound = jk.assimilate(model, jk.EnKF(4, analysis), times, records, key=KEY, replicates=8)
    records[5, 1] = 1e200
    mixed = jk.assimilate(model, jk.EnKF(4, analysis), times, records, key=KEY, replicates=8)
    others = np.arange(8) != 5
    np.testing.assert_array_equal(mixed.ok, others)
    same_trees(mixed.mean[others], sound.mean[others], rtol=0, atol=0)
    assert "1 of 8 runs broke down" in str(mixed)


@each_analysis()
def test_no_matrix_is_square_in_the_observations_or_the_state(analysis):
    size = 20_000
    model = jk.Model(
        jk.SDE(still, 0.1), jk.Samples(identity, np.ones(size)), jk.Gaussian(np.zeros(size), 1.0)
    )

    def run(record):
        arguments = model, jk.EnKF(20, analysis, inflation=jk.RTPS(0.5)), [0, 1], record
        return jk.assimilate(*arguments, key=KEY), jk.smooth(*arguments, key=KEY)

    equations = traces.equations(jax.make_jaxpr(run)(np.zeros((2, size))))
    assert max(traces.size(x) for equation, _ in equations for x in equation.outvars) <= 80 * size


@pytest.mark.parametrize(
    ("filter", "continuous", "replicates"),
    [
        (jk.EnKF(5, jk.ETKF(rotate=True), inflation=1.05), False, None),
        (jk.classical(5).limit(), True, None),
        (jk.classical(5), False, 3),
    ],
)
@pytest.mark.slow_except("filter0")
def test_a_continued_run_equals_the_unbroken_one(filter, continuous, replicates, compilations):
    model, times = jk.systems.linear(continuous=continuous), 0.1 * np.arange(12)
    record = np.asarray(jk.simulate(model, times, key=KEY).observations)
    options = {"key": KEY, "replicates": replicates}
    whole = jk.assimilate(model, filter, times, record, **options)
    runs = [jk.assimilate(model, filter, times[:4], record[:4], **options)]
    compilations.clear()
    for rows in (slice(4, 8), slice(8, 12)):
        state = runs[-1].state
        runs.append(jk.assimilate(model, filter, times[rows], record[rows], start=state, **options))
    assert not compilations or replicates  # stacked ensembles are a new shape, once
    close(np.concatenate([run.mean for run in runs], axis=-2), whole.mean)
    close(sum(np.asarray(run.log_likelihood) for run in runs), whole.log_likelihood)
    close(runs[-1].state.time, times[-1])
