"""The `jaxenkf levels` command, and the weak rate in `jaxenkf paper`."""

import json

import jax
import matplotlib.image
import numpy as np
import pytest

import jaxenkf as jk
from jaxenkf.cli.main import main

from ..support.common import close, mean_is, slope_is

pytestmark = pytest.mark.heavy
OWN = """
import jax
import jaxenkf as jk

print("noise on standard output")
observation = jk.Samples(lambda t, x: x, 0.25)
model = jk.Model(jk.SDE(lambda t, x: -x, 0.5), observation, jk.Gaussian(1.0, 1.0))

def above(t, x):
    return jax.nn.sigmoid(x)
"""


@pytest.mark.filterwarnings("ignore::jaxenkf.StudyWarning")
@pytest.mark.slow
def test_it_prints_and_writes_what_the_library_gives(tmp_path, capsys):
    options = "--filter mixed --steps 1/4 2^-3 0.0625 --quantity state --replicates 32 --seed 3"
    assert main(["levels", *options.split(), "--out", str(tmp_path)]) == 0
    study = jk.level_study(
        jk.systems.bounded(), jk.mixed(8), np.linspace(0, 1, 17), levels=2, replicates=32,
        key=jax.random.key(3),
    )  # fmt: skip
    assert str(study) in capsys.readouterr().out
    assert str(jk.load(tmp_path / "mixed.npz")) == str(study)
    (summary,) = json.loads((tmp_path / "levels.json").read_text())["studies"]
    close(summary["differences"]["step"]["distance"]["slope"], study.rate("distance").slope)
    assert summary["warnings"] == list(study.warnings)
    assert matplotlib.image.imread(tmp_path / "levels.png").std() > 0


@pytest.mark.slow
def test_a_users_own_model_and_quantity(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "own.py").write_text(OWN)
    options = (
        "--model own.py:model --quantity own.py:above --filter classical --gap 0.5 --steps 1/16 "
        "--levels 2 --one-record --replicates 256 --json --checkpoint saved"
    )
    assert main(["levels", *options.split()]) == 0
    found = json.loads(capsys.readouterr().out)["studies"][0]["differences"]["step"]
    close(found["at"], [1 / 64, 1 / 32])
    assert abs(found["mean"]["slope"] - 1) < 0.1 + 2 * (
        found["mean"]["high"] - found["mean"]["low"]
    )
    assert list((tmp_path / "saved/classical/steps").glob("chunk-*"))
    assert not (tmp_path / "jaxenkf-levels").exists()


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ("--steps 1/4 1/16", "`--steps`"),
        ("--steps 0.3", "`--steps`"),
        ("--steps 0", "`--steps`"),
        ("--steps 1e-320", "`--steps`"),
        ("--steps 1/4 1/8 --levels 3", "`--levels`"),
        ("--levels 0", "`--levels`"),
        ("--levels 100000000000000000000", "`--levels`"),
        ("--levels 24", "rows"),
        ("--horizon 1e308", "`--horizon`"),
        ("--gap 0.5", "`--gap`"),
        ("--sizes 9", "holds 9"),
        ("--quantity cube", "`--quantity`"),
        ("--replicates 2", "`replicates`"),
        ("--model nowhere.py:model", "`--model`"),
    ],
)
def test_bad_input_gets_one_line(options, named, capsys):
    assert main(["levels", "--json", *options.split()]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert named in line


@pytest.mark.slow
def test_the_weak_rate_is_one_over_records_and_one_half_on_a_record(tmp_path):
    assert main(["paper", "--only", "weak", "--out", str(tmp_path)]) == 0

    def load(name):
        return jk.load(tmp_path / f"studies/weak-{name}.npz")

    for name in ("classical", "modified", "mixed"):
        slope_is(load(name).rate("mean"), 1, 0.15)  # the next order, at a step of 1/16
    for name, order in (
        ("bounded-classical", 0.5),
        ("bounded-modified", 0.5),
        ("linear_g-modified", 1),
    ):
        rates = [load(f"{name}-{n}").rates()["mean"] for n in range(16)]
        mean_is([rate.slope for rate in rates if rate], order, 0.05)
