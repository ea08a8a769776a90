"""Saved results open whole, in this release and every later one."""

import json
import shutil

import numpy as np
import pytest

import jaxenkf as jk

from ..support import jobs
from ..support.common import close, same_trees
from ..support.processes import ROOT
from . import stored

pytestmark = pytest.mark.filterwarnings("ignore::jaxenkf.StudyWarning")

VERSION_1 = ROOT / "tests/data/format-1"


@pytest.mark.parametrize("name", stored.RESULTS)
@pytest.mark.slow_except("convergence", "twin")
def test_a_result_survives_saving_and_a_version_1_file_opens(name, tmp_path):
    result = stored.RESULTS[name]()
    result.save(tmp_path / "result")
    for path in (tmp_path / "result", VERSION_1 / f"{name}.npz"):
        loaded = jk.load(path)
        assert type(loaded) is type(result)
        assert str(loaded) == str(type(result).load(path))
        with np.load(path) as archive:  # an older file lacks what has been added since
            held = {*archive.files, *json.loads(str(archive["header"]))}
        for field in held & vars(result).keys():
            value = getattr(result, field)
            if isinstance(value, np.ndarray):  # draws may differ by a float32 rounding across CPUs
                np.testing.assert_allclose(1.0 * getattr(loaded, field), value, 1e-3, 1e-9)
            else:
                assert getattr(loaded, field) == value
    assert str(jk.load(tmp_path / "result")) == str(result)
    with np.load(tmp_path / "result", allow_pickle=False) as archive:
        assert archive["format_version"] == 1


def test_a_version_1_checkpoint_is_extended(tmp_path):
    folder = shutil.copytree(VERSION_1 / "checkpoint", tmp_path / "checkpoint")
    extended = jobs.study(replicates=6, checkpoint=folder)
    assert len(list(folder.iterdir())) == 2
    close(extended.final[:4], jk.load(VERSION_1 / "convergence.npz").final, rtol=0, atol=0)
    same_trees(extended, jobs.study(replicates=6), rtol=1e-3)


def test_a_file_that_cannot_be_read_says_why(tmp_path):
    path = tmp_path / "study.npz"
    path.write_bytes((VERSION_1 / "convergence.npz").read_bytes()[:-50])
    with pytest.raises(jk.DamagedFileError, match="damaged"):
        jk.load(path)
    np.savez(path, format_version=2)
    with pytest.raises(ValueError, match=r"format version 2.*Upgrade"):
        jk.load(path)
    np.savez(path, format_version=1, header=np.array({"kind": "pickled"}))
    with pytest.raises(jk.DamagedFileError):
        jk.load(path)
    with pytest.raises(ValueError, match="holds a twin experiment"):
        jk.ConvergenceStudy.load(VERSION_1 / "twin.npz")
