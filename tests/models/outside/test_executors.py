"""Members on thread pools, process pools and Dask, and simulators that are programs."""

import multiprocessing
import subprocess
import sys
import threading
import traceback
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest

import jaxenkf as jk

from ...inversion.problems import inverted
from ...support import simulators
from ...support.common import KEY, close, identity
from ...support.processes import finish, start

TIMES, RECORD = np.arange(3.0), np.ones((3, 1))
MEMBERS = [[-2.0], [-1.0], [1.0], [9.0]]


def filtered(step, executor=None, record=RECORD, members=MEMBERS, **options):
    dynamics = jk.Transition(jk.external(step, executor=executor))
    model = jk.Model(dynamics, jk.Samples(identity, 100.0), jk.Ensemble(np.array(members)))
    return jk.assimilate(model, jk.EnKF(4, jk.DEnKF()), TIMES, record, key=KEY, **options)


def process_pool():
    return ProcessPoolExecutor(2, multiprocessing.get_context("spawn"))


@pytest.fixture(scope="module")
def pool():
    with process_pool() as pool:
        yield pool


@pytest.fixture(scope="module")
def dask():
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    options |= {"scheduler_kwargs": {"dashboard_address": "127.0.0.1:0", "dashboard": False}}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        yield client.get_executor()


@pytest.fixture(params=["pool", pytest.param("dask", marks=pytest.mark.slow)])
def executor(request):
    return request.getfixturevalue(request.param)


@pytest.fixture(scope="module")
def serial():
    return filtered(simulators.decay)


@pytest.mark.slow
def test_results_do_not_depend_on_the_executor_and_a_closure_reaches_it(executor, serial):
    pytest.importorskip("cloudpickle")
    step = simulators.decay
    run = filtered(lambda *arguments: step(*arguments), executor)
    assert (run.state.ensemble == serial.state.ensemble).all()


@pytest.mark.slow
def test_replicates_do_not_depend_on_it_either(executor):
    there, here = (filtered(simulators.decay, x, replicates=3) for x in (executor, None))
    assert (there.mean == here.mean).all()
    assert len(np.unique(here.mean[:, -1])) == 3


@pytest.mark.slow
def test_a_workers_traceback_comes_with_the_breakdown(executor):
    with pytest.raises(jk.BreakdownError, match=r"row 1.*2 calls.*the solver gave up") as raised:
        filtered(simulators.refuses_positive, executor)
    assert "in refuses_positive" in "".join(traceback.format_exception(raised.value))


@pytest.mark.slow
def test_an_inversion_with_failures_does_not_depend_on_it(executor):
    there, here = (
        inverted(jk.external(simulators.line, executor=x), max_failed=10) for x in (executor, None)
    )
    assert here.replaced[0] > 0
    assert (there.ensemble == here.ensemble).all()
    assert "the solver gave up" in there.warnings[-1]


def test_all_members_run_side_by_side(serial):
    together = threading.Barrier(4, timeout=60)

    def step(*arguments):
        together.wait()
        return simulators.decay(*arguments)

    with ThreadPoolExecutor(4) as threads:
        assert (filtered(step, threads).mean == serial.mean).all()


@pytest.mark.slow
def test_a_program_is_a_simulator_and_what_it_wrote_is_shown():
    with ThreadPoolExecutor(2) as threads:
        members = [[1.0], [2.0], [4.0], [5.0]]
        run = filtered(simulators.halved_by_a_program, threads, np.nan * RECORD, members)
        close(run.mean[:, 0], [3, 1.5, 0.75])
        with pytest.raises(jk.BreakdownError, match="It wrote: too large") as raised:
            filtered(simulators.halved_by_a_program, threads)
    assert isinstance(raised.value.__cause__, subprocess.CalledProcessError)


@pytest.mark.slow
def test_a_pool_that_is_lost_ends_the_run_and_fails_no_member():
    with process_pool() as pool, pytest.raises(RuntimeError, match=r"`executor`.*BrokenProcess"):
        filtered(simulators.dies, pool, throw=False)
    with ThreadPoolExecutor(1) as closed:
        pass
    with pytest.raises(RuntimeError, match=r"`executor`.*after shutdown.*Keep it open"):
        filtered(simulators.decay, closed, replicates=2)


def test_what_cannot_reach_a_process_is_refused_at_once(pool, monkeypatch):
    monkeypatch.setitem(sys.modules, "cloudpickle", None)
    with pytest.raises(TypeError, match=r"cannot be sent.*top level of a module"):
        jk.external(lambda x: x, executor=pool)


SCRIPT = """
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

RATE = 1.0

class Pair(NamedTuple):
    a: float
    b: float

def scaled(x):
    assert isinstance(x, Pair)
    return Pair(RATE * x.a, x.b)

def set_up():
    global RATE
    RATE = 7.0

if __name__ == "__main__":
    import jax, jaxenkf as jk

    def guarded(x):
        return scaled(scaled(x))

    RATE, spawn = 5.0, multiprocessing.get_context("spawn")
    for initializer, functions in ((None, (scaled, guarded, scaled)), (set_up, (scaled,))):
        with ProcessPoolExecutor(1, spawn, initializer) as pool:
            for function in functions:
                print(jax.jit(jk.external(function, executor=pool))(Pair(1.0, 2.0)).a)
"""


def test_a_spawned_pool_sees_what_the_main_guard_set(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    assert finish(start(tmp_path / "script.py"))[0].split() == ["5.0", "25.0", "5.0", "7.0"]
