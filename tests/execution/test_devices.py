"""Results do not depend on chunks, devices or processes, and nothing hangs."""

import socket

import jax
import numpy as np
import pytest

import jaxenkf as jk

from ..support import jobs
from ..support.common import KEY, close, same_trees
from ..support.processes import finish, start

pytestmark = pytest.mark.filterwarnings("ignore::jaxenkf.StudyWarning")


@pytest.mark.parametrize("job", [jobs.study, jobs.twin])
@pytest.mark.slow_except("study")
@pytest.mark.tuned
def test_a_replicate_is_the_same_whatever_the_count_and_the_chunks(job):
    whole = job(replicates=75)
    for chunk_size in (1, 7, 64):
        same_trees(job(replicates=75, chunk_size=chunk_size), whole, rtol=1e-12)
    name = "final" if job is jobs.study else "rmse"
    np.testing.assert_array_equal(getattr(job(replicates=5), name), getattr(whole, name)[:5])


def _agrees_with_one_device(folder, rank=0):
    same_trees(jk.load(folder / f"study-{rank}.npz"), jobs.study(replicates=75))
    same_trees(jk.load(folder / f"twin-{rank}.npz"), jobs.twin(replicates=75))


@pytest.mark.slow
def test_two_devices(tmp_path):
    out, _ = finish(start("-m", jobs.__name__, "both", tmp_path, JAX_NUM_CPU_DEVICES="2"))
    assert "2 devices" in out
    _agrees_with_one_device(tmp_path)


@pytest.mark.slow
def test_two_processes(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    processes = [start("-m", jobs.__name__, "distributed", tmp_path, port, n) for n in (0, 1)]
    try:
        for rank, process in enumerate(processes):
            assert "2 processes" in finish(process)[0]
            _agrees_with_one_device(tmp_path, rank)
    finally:
        for process in processes:
            process.kill()


@pytest.mark.parametrize("devices", ["1", "2"])
@pytest.mark.slow_except("1")
@pytest.mark.tuned
def test_batched_lapack_calls_do_not_deadlock(devices):
    assert finish(start("-m", jobs.__name__, "lapack", JAX_NUM_CPU_DEVICES=devices))[0] == "True\n"


def test_progress_is_shown_on_request_and_never_in_a_log(capsys):
    jobs.study(replicates=75)
    assert capsys.readouterr().err == ""
    jobs.study(replicates=75, progress=True)
    assert "75/75" in capsys.readouterr().err


def test_a_study_stores_no_path_for_each_replicate():
    few, many = (jobs.study(replicates=count) for count in (64, 640))
    growth = sum(x.nbytes for x in jax.tree.leaves(many)) - sum(
        x.nbytes for x in jax.tree.leaves(few)
    )
    assert growth / 576 <= 8 * (5 * len(few.steps) + 2)


def test_full_precision_draws_give_the_same_law():
    model = jk.systems.ornstein_uhlenbeck()
    wide, full = (
        jk.simulate(model, [0], key=key, replicates=64).states
        for key in (KEY, jk.FullPrecision(KEY))
    )
    close(wide, wide.astype(np.float32), rtol=0, atol=0)
    assert not np.any(full == full.astype(np.float32))
