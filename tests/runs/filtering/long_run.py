"""A run of many pieces. With `python -m` it dawdles between them, so that it can be stopped."""

import signal
import sys
import time

import jax
import numpy as np

import jaxenkf as jk
from jaxenkf.runs.segments import RunCheckpoint


def run(folder):
    model, times = jk.systems.lorenz63(cov=1.0), 0.01 * np.arange(50_000)
    record = np.where(np.arange(len(times))[:, None] % 50, np.nan, model.prior.mean)
    key = jax.random.key(0)
    return jk.assimilate(model, jk.classical(4), times, record, key=key, checkpoint=folder)


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    jax.config.update("jax_enable_x64", True)
    add = RunCheckpoint.add
    RunCheckpoint.add = lambda *arguments: (add(*arguments), time.sleep(0.4))
    run(sys.argv[1])
