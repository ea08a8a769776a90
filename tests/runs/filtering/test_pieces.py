"""A single run goes in pieces: any length shares one program, and a checkpoint resumes it."""

import dataclasses
import signal
import time

import jax
import numpy as np
import pytest

import jaxenkf as jk
from jaxenkf.runs import segments

from ...support.common import KEY, close, same_trees
from ...support.processes import LIMIT, finish, start
from . import long_run

MODEL, FILTER = jk.systems.linear(continuous=False), jk.EnKF(5, inflation=1.05)
RECORD = np.random.default_rng(0).normal(size=(2500, 2))


def _run(rows=300, model=MODEL, record=RECORD, **options):
    return jk.assimilate(model, FILTER, 0.1 * np.arange(rows), record[:rows], key=KEY, **options)


def test_a_record_of_a_new_length_compiles_nothing_and_equals_one_scan(compilations):
    _run(7)
    compilations.clear()
    runs = [_run(rows) for rows in (2, 1024, 2500)]
    assert compilations == []
    assert isinstance(runs[-1].mean, jax.Array)
    whole = jax.jit(lambda record: _run(2500, record=record, throw=False))(RECORD)
    same_trees(runs[-1], whole)
    np.testing.assert_array_equal(runs[1].mean, runs[2].mean[:1024])


def test_a_single_run_shows_progress_on_request(capsys):
    _run()
    assert capsys.readouterr().err == ""
    _run(progress=True)
    assert "300/300" in capsys.readouterr().err


@pytest.fixture
def rows_run(monkeypatch):
    """Each piece's count. Set `stop` to press Ctrl-C after so many."""

    class Counts(list):
        stop = None

    counts = Counts()

    def took(pace, seconds, count):
        pace.count = 50
        counts.append(count)
        if len(counts) == counts.stop:
            raise KeyboardInterrupt

    monkeypatch.setattr(segments._Pace, "took", took)
    return counts


def test_an_interrupted_run_resumes_and_a_finished_one_is_read(rows_run, tmp_path):
    whole = _run()
    rows_run.clear()
    rows_run.stop = 4
    with pytest.raises(KeyboardInterrupt):
        _run(checkpoint=tmp_path)
    rows_run.stop = None
    for remaining in (300 - (1 + 50 + 50), 0):
        rows_run.clear()
        same_trees(_run(checkpoint=tmp_path), whole, rtol=0, atol=0)
        assert sum(rows_run) == remaining
    torn = min(tmp_path.glob("rows-*"))
    torn.write_bytes(torn.read_bytes()[:-40])
    same_trees(_run(checkpoint=tmp_path), whole, rtol=0, atol=0)


def test_the_checkpoint_of_another_run_is_refused(tmp_path):
    _run(checkpoint=tmp_path)
    with pytest.raises(ValueError, match=r"`checkpoint`.*`observations`"):
        _run(record=RECORD + 1, checkpoint=tmp_path)
    with pytest.raises(ValueError, match=r"`checkpoint`.*prior"):
        _run(model=dataclasses.replace(MODEL, prior=jk.Gaussian([0, 1], 1.0)), checkpoint=tmp_path)


@pytest.mark.slow
def test_replicates_take_a_checkpoint_too(tmp_path):
    first = _run(20, replicates=3, checkpoint=tmp_path)
    more = _run(20, replicates=5, checkpoint=tmp_path)
    assert len(list(tmp_path.iterdir())) == 2
    close(more.mean[:3], first.mean, rtol=0, atol=0)
    close(more.mean[0], _run(20).mean)


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_result(tmp_path):
    for how, status in ((signal.SIGKILL, -signal.SIGKILL), (signal.SIGINT, -signal.SIGINT)):
        saved, deadline = len(list(tmp_path.glob("rows-*"))), time.monotonic() + LIMIT
        process = start("-m", long_run.__name__, tmp_path)
        while len(list(tmp_path.glob("rows-*"))) < saved + 2 and time.monotonic() < deadline:
            assert process.poll() is None
            time.sleep(0.01)
        process.send_signal(how)
        finish(process, status)
    jax.tree.map(np.testing.assert_array_equal, long_run.run(tmp_path), long_run.run(None))
