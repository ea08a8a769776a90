"""Checkpoints outlive a release, and a simulator is known by what it gives."""

import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxenkf as jk
from jaxenkf.base import storage

from ..support import fields, simulators, unfinished
from ..support.common import KEY, close
from ..support.processes import ROOT
from ..support.unfinished import Calls

pytestmark = [pytest.mark.portable, pytest.mark.filterwarnings("ignore::jaxenkf.StudyWarning")]

SAMPLES = ROOT / "tests/data/format-1"
JOBS = sorted(path.name for path in (SAMPLES / "unfinished").iterdir() if path.is_dir())
ROUNDING = 1e-4  # draws are made in float32, and their last digits vary with the machine code


def _files(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def _edit(path, change):
    kinds = [f"checkpoint {kind}" for kind in ("chunk", "rows", "carry")]
    header, arrays = storage.read(path, "inversion round", *kinds)
    change(header, arrays)
    storage.write_atomically(path, storage.to_bytes(header.pop("kind"), header, arrays))


def _as_if_older(folder):
    for path in folder.iterdir():
        _edit(path, lambda header, _: header["identity"].update(made_by="older", program="older"))


@pytest.mark.parametrize("name", JOBS)
@pytest.mark.slow_except("outside")
def test_what_a_release_left_unfinished_resumes_and_no_other_call_takes_it(name, tmp_path):
    job, folder = getattr(unfinished, name), tmp_path / "saved"
    before = _files(shutil.copytree(SAMPLES / "unfinished" / name, folder))
    for change in ({"seed": 1}, {"shift": 0.5}, {"rate": 0.6}):
        with pytest.raises(ValueError, match=r"`checkpoint` folder .* another computation"):
            job(checkpoint=folder, **change)
    assert _files(folder) == before
    Calls.count = 0
    resumed = job(checkpoint=folder)
    # 5 rows of 5 members were left, and 2 rounds of 8. One step, or two members, are redone.
    assert Calls.count == {"outside_run": 25 + 5, "outside_inversion": 16 + 2}.get(name, 0)
    with np.load(SAMPLES / "unfinished/whole.npz") as whole:
        close(np.asarray(resumed), whole[name], ROUNDING, ROUNDING)
    kept = {file: content for file, content in before.items() if file[:4] in ("rows", "chun")}
    assert kept.items() <= _files(folder).items()
    close(np.asarray(job(checkpoint=folder)), np.asarray(resumed), 0, 0)


@pytest.mark.slow
def test_a_released_run_of_fields_is_read_with_its_own_key_alone(tmp_path):
    folder = shutil.copytree(SAMPLES / "run-checkpoint", tmp_path / "saved")
    before = _files(folder)
    with pytest.raises(ValueError, match=r"another computation.*`key`"):
        fields.run_rows(slice(None), checkpoint=folder, key=jax.random.key(1))
    run = fields.run_rows(slice(None), checkpoint=folder)
    close(run.mean["bias"], fields.whole_run().mean["bias"], ROUNDING)
    assert _files(folder) == before


@pytest.mark.slow
def test_chaos_does_not_keep_another_versions_replicates_out(tmp_path):
    def twin(folder, rho=28.0, replicates=2):
        def drift(t, x):
            return jnp.stack(
                [10 * (x[1] - x[0]), x[0] * (rho - x[2]) - x[1], x[0] * x[1] - 3 * x[2]]
            )

        dynamics = jk.SDE(drift, solver=jk.RK4(), substeps=25)
        model = jk.Model(
            dynamics, jk.Samples(jk.systems.Identity(), 2.0), jk.Gaussian([1, 1, 1], 2)
        )
        options = {"replicates": replicates, "key": KEY, "checkpoint": folder}
        return jk.twin_experiment(model, jk.EnKF(10), 0.25 * np.arange(200), **options)

    first = twin(tmp_path)
    _as_if_older(tmp_path)
    for path in tmp_path.iterdir():  # as if its truth had taken another path
        _edit(path, lambda _, x: x.update({n: 1.02 * x[n] for n in x if x[n].dtype.kind == "f"}))
    with pytest.raises(ValueError, match=r"`model\.dynamics\.drift` has changed"):
        twin(tmp_path, rho=29.0)
    close(twin(tmp_path, replicates=3).rmse[:2], 1.02 * first.rmse)


TIMES, RECORD = np.arange(6.0), np.sin(np.arange(6.0))[:, None]
MEMBERS = jk.Ensemble(np.array([[-9.0], [-8.0], [-7.0], [-9.5], [-8.5], [1.0]]))


def _run(step, folder, max_failed=0, record=RECORD, **options):
    model = jk.Model(jk.Transition(step), jk.Samples(jk.systems.Identity(), 1e4), MEMBERS)
    times, filter = np.arange(float(len(record))), jk.EnKF(6, max_failed=max_failed)
    return jk.assimilate(model, filter, times, record, key=KEY, checkpoint=folder, **options)


def _invert(forward, folder):
    options = {"members": 6, "key": KEY, "checkpoint": folder, "method": jk.ESMDA(2)}
    return jk.invert(forward, jk.Gaussian([0.0], 1.0), np.array([1.0]), 0.1, **options)


CALLS = {
    "run": lambda f, folder: _run(jk.external(lambda t0, t1, x, rng: f(x)), folder).mean,
    "replicates": lambda f, folder: (
        _run(jk.external(lambda t0, t1, x, rng: f(x)), folder, replicates=2).mean
    ),
    "inversion": lambda f, folder: _invert(jk.external(lambda x: f(x)), folder).ensemble,
}


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.slow_except("inversion")
def test_a_simulator_that_changed_out_of_sight_is_refused(call, tmp_path):
    line = np.poly1d([0.5, 0.0])
    first = CALLS[call](line, tmp_path)
    close(CALLS[call](line, tmp_path), first, 0, 0)
    line.coeffs[0] = 0.501
    with pytest.raises(ValueError, match=r"`checkpoint`.*comes out differently"):
        CALLS[call](line, tmp_path)


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.slow_except("inversion")
def test_a_simulator_that_never_repeats_itself_resumes_but_a_far_one_does_not(call, tmp_path):
    rng = np.random.default_rng(0)

    def noisy(slope):
        return lambda x: slope * x + 1e-3 * rng.normal(size=1)

    first = CALLS[call](noisy(0.5), tmp_path)
    close(CALLS[call](noisy(0.5), tmp_path), first, 0, 0)
    with pytest.raises(ValueError, match="comes out differently"):
        CALLS[call](noisy(0.9), tmp_path)


@pytest.mark.parametrize("replicates", [None, 2])
@pytest.mark.slow_except("None")
def test_a_resumed_call_warns_as_the_first_did(replicates, tmp_path):
    step = jk.external(simulators.refuses_positive)
    first, second = (_run(step, tmp_path, 2, replicates=replicates).warnings for _ in range(2))
    assert "the solver gave up" in first[0]
    assert second == first


def test_max_failed_may_be_raised_after_a_breakdown(tmp_path):
    def step(t0, t1, x, rng):
        Calls.note()
        return x * np.nan if t0 == 3 and x[0] > -1 else x

    with pytest.raises(jk.BreakdownError, match="max_failed"):
        _run(jk.external(step), tmp_path)
    Calls.count = 0
    resumed = _run(jk.external(step), tmp_path, 2)
    assert Calls.count < 5 * 6
    whole = _run(jk.external(step), None, 2)
    close(resumed.mean, whole.mean)
    assert resumed.replaced.tolist() == whole.replaced.tolist() == [0, 0, 0, 0, 1, 0]
    with pytest.raises(ValueError, match=r"`filter\.max_failed` was 2"):
        _run(jk.external(step), tmp_path, 1)


def test_slow_rows_are_saved_though_the_same_model_was_quick_before(tmp_path):
    step = jk.external(lambda t0, t1, x, rng: (Calls.note(), x)[1])
    record = np.zeros((40, 1))
    _run(step, None, record=record)
    Calls.count, Calls.stop = 0, 30 * 6
    try:
        with pytest.raises(KeyboardInterrupt):
            _run(step, tmp_path, record=record)
    finally:
        Calls.stop = None
    assert storage.read(tmp_path / "carry.npz", "checkpoint carry")[0]["stops"][-1] > 20
