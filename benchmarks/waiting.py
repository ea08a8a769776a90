"""What a user in a notebook waits for: a record of a new length, and one row at a time."""

import functools
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np

import jaxenkf as jk
from jaxenkf.base.results import Report, Table

from .measuring import clocked, timed_in_turn

KEY, ROWS, TIMES = jax.random.key(0), 300, 0.05 * np.arange(700)
MODEL, PLACES = jk.systems.lorenz96(), np.arange(40)
TAPER = jk.GaspariCohn(7.0, PLACES, PLACES, 40)
FILTERS = {
    "perturbed, 40 members": jk.EnKF(40, inflation=1.08),
    "ETKF, 24 members": jk.EnKF(24, jk.ETKF(), inflation=1.03),
    "LETKF, 10 members": jk.EnKF(10, jk.ETKF(), inflation=1.04, localization=TAPER),
}


def _costs(filter: jk.EnKF, record: np.ndarray) -> list[str]:
    def run(start: int, stop: int, state: jk.FilterState | None = None) -> jk.Run:
        rows = slice(start, stop)
        return jk.assimilate(MODEL, filter, TIMES[rows], record[rows], key=KEY, start=state)

    def streamed() -> jk.FilterState | None:
        return functools.reduce(lambda state, k: run(k, k + 1, state).state, range(ROWS), None)

    step = jax.jit(functools.partial(jk.step, MODEL, filter, key=KEY))
    prior = jk.init(MODEL, filter, 0.0, key=KEY)

    def stepped() -> jk.FilterState:
        """No check or fingerprint is repeated, which leaves JAX's dispatch and the wait."""
        state = prior
        for k in range(ROWS):
            state, info = step(state, TIMES[k], record[k])
            if not np.asarray(info.ok):
                raise RuntimeError(f"The streamed run broke down in row {k}.")
        return state

    first, _ = clocked(lambda: run(0, ROWS))
    others, _ = clocked(lambda: [run(0, rows) for rows in (120, 250, 431, 700)])
    ensemble, keys = np.asarray(run(0, ROWS).state.ensemble), list(jax.random.split(KEY, ROWS))
    analyse = functools.partial(jk.analyse, filter, ensemble, predicted=ensemble, cov=1.0)

    def analysed() -> list[jax.Array]:
        return [analyse(record[ROWS], key=key).ensemble for key in keys]

    works = [lambda: run(0, ROWS), streamed, analysed, stepped]
    whole, *rest = (timing.seconds for timing in timed_in_turn(works, [2, 1, 1, 1], rounds=3))
    ratios = [f"{seconds / whole:.1f}×" for seconds in rest]
    return [f"{first:.1f}", f"{others / first:.2f}×", f"{1e6 * whole / ROWS:.0f}", *ratios]


_START = "import time, jax, jax.numpy as jnp, numpy as np; y = np.zeros((100, 40)); jnp.ones(1)"
_OURS = """
import jaxenkf as jk
filter, key = jk.EnKF(24, jk.ETKF(), inflation=1.03), jax.random.key(0)
jk.assimilate(jk.systems.lorenz96(), filter, 0.05 * np.arange(100), y, key=key)
"""
_PLAIN = """
f = lambda x: (jnp.roll(x, -1, 1) - jnp.roll(x, 2, 1)) * jnp.roll(x, 1, 1) - x + 8
def cycle(x, y):
    a = f(x); b = f(x + a / 40); c = f(x + b / 40); x += (a + 2 * (b + c) + f(x + c / 20)) / 120
    m = x.mean(0); A = x - m; s, V = jnp.linalg.eigh(jnp.eye(24) + A @ A.T / 23)
    x = m + ((y - m) @ A.T @ (V / s) @ V.T / 23 + 1.03 * (V / s**0.5) @ V.T) @ A
    return x, x.mean(0)
jax.block_until_ready(jax.lax.scan(cycle, jax.random.normal(jax.random.key(0), (24, 40)), y))
"""


def _in_new_process(code: str) -> float:
    """Seconds, once JAX itself is imported and started, with no cache on disk."""
    program = f"{_START}\nstart = time.perf_counter(){code}print(time.perf_counter() - start)"
    settings = os.environ | {"JAX_ENABLE_X64": "1", "JAX_ENABLE_COMPILATION_CACHE": "0"}
    return float(subprocess.check_output([sys.executable, "-c", program], env=settings))


def _first_call() -> Table:
    ours, plain = np.min([[*map(_in_new_process, (_OURS, _PLAIN))] for _ in range(2)], axis=0)
    row = [f"{ours:.2f}", f"{plain:.2f}", f"{ours / plain:.1f}×"]
    return Table(["import and first ETKF call, s", "plain JAX, s", "ratio"], [row])


def run(folder: Path) -> Report:
    record = np.asarray(jk.simulate(MODEL, TIMES, key=KEY).observations)
    header = ["Lorenz-96", "first record, s", "four new lengths", "µs a row in one call"]
    header += ["row by row", "by analyse", "by a jitted step"]
    rows = [[name, *_costs(filter, record)] for name, filter in FILTERS.items()]
    return [Table(header, rows), _first_call()]
