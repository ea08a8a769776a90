"""Ctrl-C ends a run whose simulator would sleep for an hour, whichever thread is waiting."""

import signal

import pytest

from ...support.processes import finish, start

pytestmark = [pytest.mark.slow, pytest.mark.portable]

PROGRAM = r"""
import concurrent.futures, re, signal, threading, time, traceback
import jax, numpy as np, jaxenkf as jk

signal.signal(signal.SIGINT, signal.default_int_handler)
woken, calls = threading.Event(), []

def step(t0, t1, x, rng):
    calls.append(t0)
    if len(calls) == 1:
        time.sleep(1)  # until every thread of the run is waiting
        print("asleep", flush=True)
    woken.wait(3600)
    return x

with concurrent.futures.ThreadPoolExecutor(1) as pool:
    for executor, replicates, size in [(None, None, 1), (None, None, 10**5), (None, 4, 1),
                                       (pool, None, 10**5)]:
        dynamics = jk.Transition(jk.external(step, executor=executor))
        prior = jk.Gaussian(np.zeros(size), 1.0)
        model = jk.Model(dynamics, jk.Samples(lambda t, x: x[:1], 1.0), prior)
        try:
            jk.simulate(model, np.arange(50.0), key=jax.random.key(0), replicates=replicates)
        except KeyboardInterrupt:
            shown = traceback.format_exc()
        woken.set()
        time.sleep(0.3)
        print(len(calls), "callback" in re.sub(r"callbacks?\.py", "", shown.lower()), flush=True)
        woken.clear(), calls.clear()
print(signal.getsignal(signal.SIGINT) is signal.default_int_handler, signal.set_wakeup_fd(-1))
"""


def test_ctrl_c_is_answered_and_no_more_members_are_started():
    process = start("-c", PROGRAM)
    try:
        for _ in range(4):
            assert process.stdout.readline() == "asleep\n"
            process.send_signal(signal.SIGINT)
            assert process.stdout.readline() == "1 False\n"
        assert process.stdout.readline() == "True -1\n"
    except BaseException:
        process.kill()
        raise
    assert "callback" not in finish(process)[1]
