"""The `jaxenkf rates` command."""

import json
import re

import matplotlib.image
import pytest

import jaxenkf as jk
from jaxenkf.cli.catalogue import MODELS
from jaxenkf.cli.main import main

from ..support.common import close
from ..support.processes import finish, start

SMALL = ["--steps", "2^-3", "1/16", "--horizon", "0.5", "--replicates", "32"]
OWN = """
import jaxenkf as jk

print("noise on standard output")
observation = jk.Increments(lambda t, x: x, 0.25)
model = jk.Model(jk.SDE(lambda t, x: -x, 0.5), observation, jk.Gaussian([0.0], 1.0))
sampled = jk.systems.lorenz63()
"""


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "own.py").write_text(OWN)
    (tmp_path / "broken.py").write_text("x = 1\nraise KeyError('oops')\n")


def test_by_default_it_compares_three_filters_and_writes_its_files(tmp_path, capsys):
    assert main(["rates", *SMALL]) == 0
    out, folder = capsys.readouterr().out, tmp_path / "jaxenkf-rates"
    studies = json.loads((folder / "rates.json").read_text())["studies"]
    assert [study["filter"] for study in studies] == ["classical", "modified", "mixed"]
    for numbers in studies:
        study = jk.load(folder / f"{numbers['filter']}.npz")
        assert str(study) in out
        close(
            numbers["errors"]["mean_of_sup, grid"]["mean"], study.error("mean_of_sup", "grid").mean
        )
    assert matplotlib.image.imread(folder / "rates.png").std() > 0


@pytest.mark.slow
def test_a_users_model_runs_in_float64_as_the_library_runs_it(tmp_path, capsys):
    options = ["--filter", "etkf", "--members", "5", "--seed", "3", "--json", *SMALL]
    own = finish(start("-m", "jaxenkf", "rates", "--model", "own.py:model", *options, cwd=tmp_path))
    assert main(["rates", "--model", "ornstein_uhlenbeck", *options]) == 0
    first, second = (json.loads(text)["studies"][0] for text in (own[0], capsys.readouterr().out))
    assert (first["members"], first["steps"]) == (5, [0.125, 0.0625])
    close(first["errors"]["final"]["mean"], second["errors"]["final"]["mean"])
    assert not (tmp_path / "jaxenkf-rates").exists()


@pytest.mark.parametrize("name", sorted(set(MODELS) - {"bounded", "ornstein_uhlenbeck"}))
@pytest.mark.slow
def test_a_named_model_converges_at_its_default_steps(name, capsys):
    options = ["--filter", "mixed", "--horizon", "1/8", "--replicates", "32", "--json"]
    assert main(["rates", "--model", name, *options]) == 0
    errors = json.loads(capsys.readouterr().out)["studies"][0]["errors"]["sup_of_mean, all"]
    assert errors["mean"][-1] < errors["mean"][0] / 4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--model nothing", "FILE.py:NAME"),
        ("--model absent.py:model", "does not exist"),
        ("--model broken.py:model", "failed to load at line 2: KeyError"),
        ("--model own.py:modle", "has no modle.*such as model"),
        ("--model own.py:sampled", "`Increments`"),
        ("--steps 0.3", "Steps that fit are"),
        ("--steps 1/4 --reference-step 0.1", "One that fits"),
        ("--members 2", "at least 3 `members`"),
        ("--replicates 2000000000 --json", "GiB"),
        ("--out own.py/folder", "Cannot write to the `--out`"),
    ],
)
def test_bad_input_gets_one_line(options, message, capsys):
    assert main(["rates", *options.split()]) == 2
    out, err = capsys.readouterr()
    assert out == ""
    assert re.fullmatch(f"(noise.*\n)?jaxenkf: error: .*{message}.*\n", err)


@pytest.mark.parametrize(
    ("options", "status", "shown"),
    [
        ("--version", 0, jk.__version__),
        ("rates --help", 0, "--replicates"),
        ("rates --filter best", 2, "is not one of classical"),
        ("rates --steps half", 2, "is no number"),
    ],
)
def test_help_version_and_unknown_values(options, status, shown, capsys):
    with pytest.raises(SystemExit) as stop:
        main(options.split())
    assert stop.value.code == status
    assert shown in "".join(capsys.readouterr())
