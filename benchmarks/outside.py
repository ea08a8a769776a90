"""What `external` adds to a simulator that does nothing, and what an executor saves a slow one."""

import contextlib
import importlib.util
import time
from collections.abc import Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np

import jaxenkf as jk
from jaxenkf.base.results import Report, Table
from jaxenkf.base.types import UserFunction

from .measuring import CORES, processes, timed

SIZE, WORK = 40, 0.01  # variables; seconds of the slow simulator


def _idle(t0: float, t1: float, x: np.ndarray, rng: object) -> np.ndarray:
    return x


def _busy(t0: float, t1: float, x: np.ndarray, rng: object) -> np.ndarray:
    end = time.thread_time() + WORK
    while time.thread_time() < end:
        pass
    return x


@contextlib.contextmanager
def _dask() -> Iterator[Executor]:
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    options |= {"scheduler_kwargs": {"dashboard_address": "127.0.0.1:0", "dashboard": False}}
    with LocalCluster(n_workers=CORES, **options) as cluster, Client(cluster) as client:
        yield client.get_executor()


def _filtering(step: UserFunction, members: int, rows: int) -> float:
    """Milliseconds for each member and row."""
    observation, prior = jk.Samples(lambda t, x: x[:1], 1.0), jk.Gaussian(np.zeros(SIZE), 1.0)
    model = jk.Model(jk.Transition(step), observation, prior)
    arguments = model, jk.EnKF(members), np.arange(rows + 1.0), np.zeros(rows + 1)
    seconds = timed(lambda: jk.assimilate(*arguments, key=jax.random.key(0)), 2).seconds
    return 1e3 * seconds / (members * rows)


def _alone(executor: Executor | None, members: int, rows: int) -> float:
    """The same calls in a plain Python loop."""
    arguments = 0.0, 1.0, np.zeros(SIZE), None

    def loop() -> None:
        for row in range(rows):
            if executor is None:
                [_idle(*arguments) for _ in range(members)]
            else:  # each with other arguments, since Dask runs equal calls once
                numbers = time.time() + np.arange(members)
                futures = [executor.submit(_idle, row, n, *arguments[2:]) for n in numbers]
                [future.result() for future in futures]

    return 1e3 * timed(loop, 2).seconds / (members * rows)


def run(folder: Path) -> Report:
    engines = [
        ("none", contextlib.nullcontext, 2, 200),
        ("none", contextlib.nullcontext, 32, 200),
        ("thread pool", lambda: ThreadPoolExecutor(CORES), 32, 50),
        ("process pool", lambda: processes(CORES), 32, 30),
    ]
    if importlib.util.find_spec("distributed"):
        engines.append(("Dask", _dask, 32, 4))
    rows = []
    for name, engine, members, length in engines:
        with engine() as executor:
            idle = _filtering(jk.external(_idle, executor=executor), members, length)
            alone = _alone(executor, members, length)
            busy = _filtering(jk.external(_busy, executor=executor), members, 1)
        cells = (f"{x:.3f}" for x in (idle, alone, idle - alone))
        rows.append([name, str(members), *cells, f"{busy:.1f}"])
    header = ["executor", "members", "in all", "the executor's", "ours", "with 10 ms of work"]
    return ["Milliseconds for each member and row, the filter included.", Table(header, rows)]
