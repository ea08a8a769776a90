"""Bad input is refused before compiling, and a breakdown names its time and cause."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxenkf as jk

from ..support.common import KEY, identity, ring, stay, still

MODEL, TIMES, RECORD = jk.systems.linear(), np.arange(4.0) / 4, np.zeros((4, 2))
SAMPLED = jk.systems.linear(continuous=False)


def _run(filter=jk.classical(4), record=RECORD, options=None, **parts):
    model = dataclasses.replace(MODEL, **parts)
    return jk.assimilate(model, filter, TIMES, record, **({"key": KEY} | (options or {})))


def _study(model=MODEL, filter=jk.classical(8), **options):
    grid = {"horizon": 1, "steps": [0.5, 0.25], "reference_step": 1 / 64, "replicates": 4}
    return jk.convergence_study(model, filter, key=KEY, **(grid | options))


def _twin(**options):
    return jk.twin_experiment(MODEL, jk.classical(4), TIMES, replicates=2, key=KEY, **options)


MISTAKES = {
    "variance of -1": lambda: jk.SDE(still, -1.0),
    "not symmetric": lambda: jk.Gaussian([0, 0], [[1.0, 0], [0.5, 1]]),
    "not positive semidefinite": lambda: jk.SDE(still, [[1.0, 2], [2, 1]]),
    "not positive definite": lambda: jk.Samples(identity, np.ones((2, 2))),
    "must be positive here": lambda: jk.Increments(identity, 0.0),
    "`SDE.cov` holds NaN": lambda: jk.SDE(still, np.nan),
    r"Increments.cov\(0.25\)": lambda: _run(observation=jk.Increments(identity, lambda t: -t)),
    "Linear\\(matrix\\)": lambda: jk.SDE(np.eye(2)),
    "takes the place of `cov`": lambda: jk.SDE(still, 1.0, diffusion=still),
    "`solver` must be like": lambda: jk.SDE(still, solver=jk.RK4),
    "`observation` must be like": lambda: jk.Model(MODEL.dynamics, MODEL.prior, MODEL.prior),
    r"`SDE.cov` has shape \(3,\)": lambda: _run(dynamics=jk.SDE(still, np.ones(3))),
    r"`drift` returned shape \(1,\)": lambda: _run(dynamics=jk.SDE(lambda t, x: x[:1])),
    "`drift` failed": lambda: _run(dynamics=jk.SDE(lambda x: x)),
    "`g` failed.*jax.numpy": lambda: _run(observation=jk.Increments(lambda t, x: np.sin(x), 1.0)),
    "`diffusion` must return a matrix": lambda: _run(dynamics=jk.SDE(still, diffusion=still)),
    "`Ensemble` prior has shape": lambda: _run(prior=jk.Ensemble(np.zeros((2, 2)))),
    "`members` must be at least 2": lambda: jk.classical(1),
    "`members` must be a whole number": lambda: jk.classical(8.0),
    "at least 3 `members`": lambda: _run(jk.modified(2)),
    "`alpha` must lie in": lambda: jk.RTPS(1.5),
    "`inflation` must lie in": lambda: jk.EnKF(4, inflation=0.0),
    "above `max_half_width`": lambda: ring(3.0, 2, max_half_width=2),
    "`state_positions` has 3 rows": lambda: _run(jk.EnKF(4, localization=ring(1.0, 3))),
    "no continuous limit: `inflation": lambda: jk.EnKF(4, inflation=1.1).limit(),
    "no continuous limit: `rotate": lambda: jk.EnKF(4, jk.ETKF(rotate=True)).limit(),
    "not `SDE` and `Samples`": lambda: _run(jk.mixed(4).limit(), observation=SAMPLED.observation),
    "not `Transition` and": lambda: _run(jk.mixed(4).limit(), dynamics=jk.Transition(stay)),
    "misaligned": lambda: _run(record=RECORD + 1),
    "`key` must be": lambda: _run(options={"key": 0}),
    "apply to replicates": lambda: _run(options={"chunk_size": 4}),
    "`smooth` cannot use": lambda: jk.smooth(MODEL, jk.modified(4), TIMES, RECORD, key=KEY),
    "`lag` must be": lambda: jk.smooth(MODEL, jk.mixed(4), TIMES, RECORD, key=KEY, lag=-1),
    "One that fits is 0.015625": lambda: _study(reference_step=0.1),
    "holds a step twice": lambda: _study(steps=[0.5, 0.5]),
    "observed through `Increments`": lambda: _study(SAMPLED),
    "`substeps` must be 1": lambda: _study(jk.systems.lorenz63(substeps=2, continuous=True)),
    "need at least 3 `members`": lambda: _study(filter=jk.modified(2)),
    "`replicates` must be at least 2": lambda: _study(replicates=1),
    "The results would need about .* GiB": lambda: _study(replicates=2**31 - 1),
    "One replicate would need": lambda: _study(filter=jk.classical(10**12)),
    "One run would need": lambda: _run(jk.classical(10**12)),
    "nothing would be scored": lambda: _twin(burn_in=3),
    "`truth` has": lambda: _twin(truth=SAMPLED),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_refused_before_compiling(message, compilations):
    with pytest.raises((ValueError, TypeError), match=message):
        MISTAKES[message]()
    assert sum(compilations) < 0.25  # at most a single operation's, never a scan's


def _late(t, value):
    return jnp.where(t > 0.4, jnp.nan, value)


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"dynamics": jk.SDE(_late)}, r"time 0.75 \(row 3\): the forecast.*substeps"),
        ({"dynamics": jk.SDE(still, lambda t: 0.4 - t)}, "time 0.75 .*dynamics' `cov`"),
        ({"observation": jk.Increments(_late, 1.0)}, "time 0.5 .*function `g`"),
        ({"observation": jk.Increments(identity, lambda t: 0.4 - t)}, "time 0.5 .*observation's"),
    ],
)
def test_a_breakdown_names_its_time_and_cause(parts, message):
    with pytest.raises(jk.BreakdownError, match=message):
        _run(**parts)
    run = _run(options={"throw": False}, **parts)
    assert not run.ok
    assert np.isfinite(run.mean[:2]).all()


def test_a_breakdown_is_not_silent_under_jit_or_in_a_simulation():
    model = dataclasses.replace(MODEL, dynamics=jk.SDE(_late))
    with pytest.raises(jk.BreakdownError, match=r"time 0\.75"):
        jk.simulate(model, TIMES, key=KEY)
    with pytest.raises(Exception, match="The run broke down: the forecast"):
        jax.jit(lambda record: _run(record=record, dynamics=model.dynamics).mean)(RECORD).tolist()


def test_a_traced_half_width_is_never_cut_off_in_silence():
    @jax.jit
    def run(width):
        filter = jk.EnKF(4, jk.ETKF(), localization=ring(width, 2, max_half_width=0.3))
        return _run(filter, options={"throw": False}).ok

    assert run(0.3)
    assert not run(0.6)
