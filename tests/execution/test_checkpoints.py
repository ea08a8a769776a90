"""Nothing finished is lost, and nothing foreign is mixed in."""

import errno
import json
import os
import signal
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxenkf as jk
from jaxenkf.cli.main import main

from ..support import jobs
from ..support.common import same_trees
from ..support.processes import LIMIT, finish, start

pytestmark = pytest.mark.filterwarnings("ignore::jaxenkf.StudyWarning")

SCALAR = jk.systems.ornstein_uhlenbeck()
# A shell makes its background jobs ignore Ctrl-C, and this suite may be one.
COMMAND = """
import runpy, signal
signal.signal(signal.SIGINT, signal.default_int_handler)
runpy.run_module("jaxenkf", run_name="__main__")
"""


def _files(folder):
    return {path.name: path.stat().st_mtime_ns for path in folder.rglob("chunk-*.npz")}


def _interrupt(command, folder, how):
    """Send a signal as soon as the command has saved a new chunk."""
    before, deadline = len(_files(folder)), time.monotonic() + LIMIT
    process = start("-c", COMMAND, *command, "--checkpoint", folder)
    while len(_files(folder)) == before and process.poll() is None and time.monotonic() < deadline:
        time.sleep(0.01)
    process.send_signal(how)
    return process


@pytest.mark.slow
@pytest.mark.heavy
def test_a_killed_and_an_interrupted_command_resume(tmp_path, capsys):
    command = "rates --model ornstein_uhlenbeck --filter mixed --json --steps 1/8 1/64"
    command = [*command.split(), "--replicates", "16384", "--chunk-size", "256"]
    finish(_interrupt(command, tmp_path, signal.SIGKILL), -signal.SIGKILL)
    _, message = finish(_interrupt(command, tmp_path, signal.SIGINT), 130)
    assert "repeat the same call or command to resume" in message
    assert "Traceback" not in message
    saved = _files(tmp_path)
    assert 2 <= len(saved) < 64
    assert main([*command, "--checkpoint", str(tmp_path)]) == 0
    resumed = json.loads(capsys.readouterr().out)
    assert saved.items() < _files(tmp_path).items()
    assert main(command) == 0
    assert resumed == json.loads(capsys.readouterr().out)


@pytest.mark.parametrize("job", [jobs.study, jobs.twin])
@pytest.mark.slow_except("study")
def test_more_replicates_extend_a_finished_study(job, tmp_path):
    job(replicates=21, chunk_size=8, checkpoint=tmp_path)
    saved = _files(tmp_path)
    same_trees(job(replicates=50, checkpoint=tmp_path), job(replicates=50))
    assert saved.items() < _files(tmp_path).items()
    same_trees(job(replicates=10, checkpoint=tmp_path), job(replicates=10))


def test_saved_chunks_are_used_and_torn_ones_are_computed_again(tmp_path):
    options = {"replicates": 32, "chunk_size": 8, "checkpoint": tmp_path}
    whole, saved = jobs.study(**options), _files(tmp_path)
    cut, empty, flipped, sound = sorted(tmp_path.iterdir())
    cut.write_bytes(cut.read_bytes()[:-100])
    empty.write_bytes(b"")
    content = bytearray(flipped.read_bytes())
    content[len(content) // 2] ^= 1
    flipped.write_bytes(content)
    same_trees(jobs.study(**options), whole, rtol=0, atol=0)
    assert [name for name, at in _files(tmp_path).items() if at == saved[name]] == [sound.name]


def _drifting(drift):
    return jk.Model(jk.SDE(drift, 0.5), SCALAR.observation, SCALAR.prior)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"seed": 1}, "`key`"),
        ({"filter": jk.classical(5)}, "`filter.members` was 4.0 and is now 5.0"),
        ({"filter": jk.mixed(4)}, "`filter.analysis`"),
        ({"model": jk.systems.ornstein_uhlenbeck(cov=0.6)}, "`model.dynamics.cov`"),
        ({"model": jk.systems.ornstein_uhlenbeck(1.5)}, "`model.dynamics.drift.matrix`"),
        ({"horizon": 1.0}, "`horizon`"),
        ({"measure": jk.MeanError()}, "`measure`"),
    ],
)
def test_another_computations_folder_is_refused(change, named, tmp_path):
    jobs.study(replicates=4, checkpoint=tmp_path)
    saved = _files(tmp_path)
    with pytest.raises(ValueError, match=named):
        jobs.study(replicates=4, checkpoint=tmp_path, **change)
    assert _files(tmp_path) == saved


def test_another_precision_is_refused(tmp_path):
    jobs.study(replicates=4, checkpoint=tmp_path)
    with jax.enable_x64(False), pytest.raises(ValueError, match="`precision` was float64"):
        jobs.study(replicates=4, checkpoint=tmp_path)


@pytest.mark.slow
def test_a_changed_drift_is_another_model_and_a_rewritten_one_is_not(tmp_path):
    def run(limit):
        drift = lambda t, x: -jnp.clip(x, -limit, limit)  # noqa: E731
        return jobs.study(_drifting(drift), replicates=4, checkpoint=tmp_path)

    first, saved = run(50.0), _files(tmp_path)
    same_trees(run(50.0), first)
    assert _files(tmp_path) == saved
    with pytest.raises(ValueError, match=r"`model\.dynamics\.drift` is another function"):
        run(60.0)  # it differs only far from the origin


def test_a_full_disk_spoils_nothing(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    jobs.study(replicates=8, checkpoint=tmp_path)
    saved = _files(tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        with pytest.raises(OSError, match=r"No space left.*already saved are intact"):
            jobs.study(replicates=16, checkpoint=tmp_path)
    assert _files(tmp_path) == saved
    np.testing.assert_array_equal(
        jobs.study(replicates=16, checkpoint=tmp_path).final, jobs.study(replicates=16).final
    )


def test_an_unwritable_folder_is_named(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(OSError, match="Cannot write to the `checkpoint` folder"):
        jobs.study(replicates=4, checkpoint=tmp_path / "file" / "folder")
