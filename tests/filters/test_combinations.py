"""What must hold for any combination of parts, on combinations that are drawn from a seed."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxenkf as jk

from ..support.common import KEY, close, same_trees

MEMBERS, SEEN, COV = 8, np.array([0, 1, 3]), np.array([0.05, 0.3, 0.1])
MIXING = 0.8 * np.eye(4) + 0.3 * np.roll(np.eye(4), 1, axis=1)
TIMES, MARK = np.arange(4.0), 0.75
ROOTS = [jk.ETKF(), jk.ETKF(rotate=True), jk.EAKF()]
GAINS = [jk.PerturbedObs(), jk.DEnKF()]
BEFORE = [
    jk.AdaptiveInflation(0.5, 2.0),
    jk.AdaptiveInflation(0.5, 2.0, max_spread=np.array([0.9, np.inf, 0.5, 1.2])),
    jk.FiniteSize(),
]
AFTER = [1.1, np.array([1.0, 1.2, 1.1, 1.05]), jk.RTPS(0.5), jk.RTPP(0.5), jk.Additive(0.05)]


def _step(t0, t1, x, key):
    return MIXING @ x


def _failing_step(t0, t1, x, key):
    return jnp.where(jax.random.uniform(key) < 0.1, jnp.nan, MIXING @ x)


def _direct(t, x):
    return x[SEEN]


def _curved(t, x):
    return x[SEEN] + 0.2 * x[SEEN] * x[2]


def _summed(t, x):
    return x[SEEN] + 0.5 * x[2]


class _Blind(NamedTuple):
    """A `g` that fails for the marked member of the prior."""

    g: object

    def __call__(self, t, x):
        return jnp.where(x[2] == MARK, jnp.nan, self.g(t, x))


def _taper(half_width):
    return jk.GaspariCohn(half_width, np.arange(4), SEEN)


class Case(NamedTuple):
    model: jk.Model
    filter: jk.EnKF | jk.IEnKS
    record: np.ndarray

    def run(self, rows=slice(None), **options):
        return jk.assimilate(
            self.model, self.filter, TIMES[rows], self.record[rows], key=KEY, **options
        )


def drawn(seed, **only):
    """A model, a filter and a record with gaps and outliers. `only` narrows the choices."""
    rng = np.random.default_rng(seed)
    choices = {
        "analysis": ROOTS + GAINS,
        "inflation": 3 * BEFORE + AFTER,
        "bounds": [None, (0.0, 3.0), (0.0, np.inf)],
        "max_failed": [0, 4],
        "outlier_limit": [None, 2.5, 2.5],
        "localization": [None, _taper(0.9)],
        "lag": [None] * 8 + [1, 2],
        "noise": [None, 0.1],
        "g": [_direct, _summed, _curved],
    } | only
    parts = {name: among[rng.integers(len(among))] for name, among in choices.items()}
    bounds, lag, noise, g = map(parts.pop, ("bounds", "lag", "noise", "g"))
    filter = jk.EnKF(MEMBERS, **parts)
    if lag:
        inflation = [x for x in choices["inflation"] if isinstance(x, float | jk.FiniteSize)]
        inflation = inflation[rng.integers(len(inflation))]
        filter = jk.IEnKS(MEMBERS, lag, 3, inflation, outlier_limit=parts["outlier_limit"])
    members = rng.gamma(2, 0.4, (MEMBERS, 4)).clip(max=3)
    members[2, 2] = MARK
    record = 1 + rng.normal(size=(len(TIMES), 3)) * rng.choice([0.5, 3], (len(TIMES), 3))
    record[rng.random(record.shape) < 0.2] = np.nan
    step, g = (_failing_step, _Blind(g).__call__) if filter.max_failed else (_step, g)
    dynamics = jk.Transition(step) if noise is None else jk.Transition(step, noise)
    model = jk.Model(dynamics, jk.Samples(g, COV), jk.Ensemble(members), bounds=bounds)
    return Case(model, filter, record)


def seeds(first):
    """Each combination compiles for seconds, so all but the first are slow."""
    more = [pytest.param(first + n, marks=pytest.mark.slow) for n in range(1, 5)]
    return pytest.mark.parametrize("seed", [first, *more])


def _rows(run):
    return run.mean, run.variance, jax.tree.map(np.nan_to_num, run.diagnostics), run.notes


@seeds(0)
def test_a_split_run_and_a_jitted_run_equal_the_whole(seed):
    case = drawn(seed)
    whole, first = case.run(), case.run(slice(2))
    rest = case.run(slice(2, None), start=first.state)
    joined = jax.tree.map(lambda *parts: np.concatenate(parts), _rows(first), _rows(rest))
    jitted = jax.jit(lambda record: case._replace(record=record).run())(case.record)
    for rows, state in ((joined, rest.state), (_rows(jitted), jitted.state)):
        same_trees(rows, _rows(whole), rtol=1e-6, atol=1e-6)  # draws are made in float32
        close(state.ensemble, whole.state.ensemble, rtol=1e-6, atol=1e-6)


@seeds(100)
def test_analyse_equals_assimilate(seed):
    model, filter, record = case = drawn(seed, bounds=[None], lag=[None], g=[_direct, _summed])
    run, members = case.run(slice(1)), model.prior.array
    predicted = np.array([model.observation.g(0, x) for x in members])
    result = jk.analyse(filter, members, record[0], predicted=predicted, cov=COV, key=KEY)
    same_trees((result.ensemble, result.memory), (run.state.ensemble, run.state.memory))
    assert not result.unpredicted.any()  # only `analyse` notes those
    notes = {name: x for name, x in result.notes.items() if name != "unpredicted"}
    same_trees(notes, jax.tree.map(lambda x: x[0], run.notes))
    close(result.diagnostics.log_likelihood, run.log_likelihood)


@seeds(202)
def test_an_endless_taper_equals_none(seed):
    case = drawn(seed, localization=[None], lag=[None])
    plain = case.run()
    local = case._replace(filter=dataclasses.replace(case.filter, localization=_taper(1e9))).run()
    close(local.state.ensemble, plain.state.ensemble, rtol=1e-6, atol=1e-6)
    same_trees(local.notes, plain.notes, rtol=1e-6)


@seeds(301)
def test_a_direct_observation_leaves_no_more_variance_than_its_own(seed):
    case = drawn(seed, analysis=ROOTS, inflation=BEFORE, g=[_direct], lag=[None])
    run = case.run()
    is_kept = ~np.isnan(case.record) & ~np.asarray(run.rejected)
    assert np.all((np.asarray(run.variance)[:, SEEN] <= COV)[is_kept])
    if case.filter.outlier_limit and not isinstance(case.filter.inflation, jk.FiniteSize):
        innovation, variance, _ = run.diagnostics
        assert np.array_equal(run.rejected, abs(innovation) > 2.5 * np.sqrt(variance))
