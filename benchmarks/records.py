"""1,000 records of Lorenz-63 with 16 members, beside replicates with as many rows in all."""

import functools
from pathlib import Path

import jax
import numpy as np

import jaxenkf as jk
from jaxenkf.base.results import Report, Table

from .measuring import timed_in_turn

_COUNT, _ROWS = 1000, 200


def run(folder: Path) -> Report:
    model, key, random = jk.systems.lorenz63(), jax.random.key(0), np.random.default_rng(0)
    times = 0.01 * np.arange(1000)
    record = np.asarray(jk.simulate(model, times, key=key).observations)
    cases = {
        "replicates of 200 rows": np.full(_COUNT, _ROWS),
        "records of 200 rows": np.full(_COUNT, _ROWS),
        "records of 10 to 1,000, uniform": random.integers(10, 1001, _COUNT),
        "records of 10 to 1,000, log-uniform": (10 ** random.uniform(1, 3, _COUNT)).astype(int),
    }
    call = functools.partial(jk.assimilate, model, jk.EnKF(16), key=key)
    works = [functools.partial(call, times[:_ROWS], record[:_ROWS], replicates=_COUNT)]
    for lengths in list(cases.values())[1:]:
        records = jk.Records([times[:n] for n in lengths], [record[:n] for n in lengths])
        works.append(functools.partial(call, records))
    timings = timed_in_turn(works, [2] * len(works), 3)
    costs = [x.seconds / lengths.sum() for x, lengths in zip(timings, cases.values(), strict=True)]
    rows = [
        [name, f"{1e6 * cost:.2f}", f"{cost / costs[0]:.2f}×", f"{timing.compile_seconds:.1f}"]
        for name, cost, timing in zip(cases, costs, timings, strict=True)
    ]
    return [Table(["work", "µs a row", "ratio", "compile, s"], rows)]
