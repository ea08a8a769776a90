"""Calls from several of the user's threads at once."""

import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxenkf as jk
from jaxenkf.execution.compilation import run_once

from ..support.common import KEY, close
from ..support.processes import finish, start

SOLVES = """
from concurrent.futures import ThreadPoolExecutor
import jax, jax.numpy as jnp, numpy as np, jaxenkf as jk
from jaxenkf._jax.paths import cores

def step(t0, t1, x, key):
    return jnp.linalg.solve(2 * jnp.eye(64) + jnp.outer(x, x), x)

prior = jk.Gaussian(np.zeros(64), 1.0)
model = jk.Model(jk.Transition(step, 1.0), jk.Samples(lambda t, x: x[:1], 1.0), prior)

def run(_):
    return jk.assimilate(model, jk.EnKF(64), np.arange(30), np.ones(30), key=jax.random.key(0)).mean

alone = run(0)
with ThreadPoolExecutor(cores()) as threads:
    assert all((mean == alone).all() for mean in threads.map(run, range(4 * cores())))
"""


@pytest.mark.slow
def test_runs_that_solve_a_matrix_for_each_member_all_end():
    finish(start("-c", SOLVES))


def test_programs_that_solve_batches_never_overlap_but_may_nest():
    inside, seen = threading.Lock(), []

    def solved(x):
        return jnp.linalg.solve(x[:, None, None] * jnp.eye(2)[None], jnp.ones((2, 2, 1))).sum()

    def simulator(x):
        seen.append(is_alone := inside.acquire(blocking=False))
        result = float(run_once(solved, x))
        if is_alone:
            inside.release()
        return result

    def program(outside, x):
        return outside(x) + solved(x)

    with ThreadPoolExecutor(2) as members, ThreadPoolExecutor(2) as threads:
        outside = jk.external(simulator, like=0.0, executor=members)
        close(list(threads.map(lambda _: run_once(program, outside, np.ones(2)), range(4))), 8)
    assert seen == [True] * 4


@pytest.mark.parametrize("kind", ["exception", "shape"])
def test_two_runs_that_share_a_simulator_each_get_their_own_errors(kind):
    both_run, one_ended = threading.Barrier(4, timeout=60), threading.Event()

    def forward(x):
        if abs(x[0]) in (1, 2, 101, 102) and not one_ended.is_set():
            both_run.wait()
        if x[0] < 50:
            assert one_ended.wait(60)
            return x
        return np.ones(3) if kind == "shape" else 1 / 0

    def invert(members):
        with jax.enable_x64(True):
            prior, method = jk.Ensemble(np.array(members)), jk.ESMDA(1, analysis=jk.ETKF())
            return jk.invert(shared, prior, [0.0], 1.0, members=2, method=method, key=KEY)

    with ThreadPoolExecutor(4) as members, ThreadPoolExecutor(2) as threads:
        shared = jk.external(forward, executor=members)
        sound, failing = (threads.submit(invert, x) for x in ([[1.0], [2.0]], [[101.0], [102.0]]))
        error = failing.exception()
        one_ended.set()
        assert ("returned shape (3,)" if kind == "shape" else "in 2 calls") in str(error)
        close(sound.result().mean, [1.0])
        assert not any("external" in warning for warning in sound.result().warnings)
