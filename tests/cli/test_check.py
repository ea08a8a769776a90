"""`jaxenkf check`."""

import numpy as np
import pytest

from jaxenkf.cli import check
from jaxenkf.cli.main import main


@pytest.mark.slow
@pytest.mark.parametrize(("paths", "flags"), [("auto", []), ("accelerator", ["--float32"])])
def test_it_passes_here_and_says_where_that_is(paths, flags, monkeypatch, capsys):
    monkeypatch.setenv("JAXENKF_PATHS", paths)
    assert main(["check", *flags]) == 0
    out = capsys.readouterr().out
    assert out.isascii()
    assert out.count(" ok\n") == 5
    precision = "float32" if flags else "float64"
    for words in ("jaxlib 0.", f"{precision}, JAXENKF_PATHS={paths}", "MB on the host"):
        assert words in out


def _raises():
    raise RuntimeError("no kernel image")


@pytest.mark.parametrize("run", [lambda: np.array([1, 1.001]), lambda: [1, np.nan], _raises])
def test_a_gap_a_nan_or_an_exception_fails_and_the_rest_still_run(run, monkeypatch, capsys):
    bad, good = (check.Case(each, np.ones(2), 1.0) for each in (run, lambda: np.ones(2)))
    monkeypatch.setattr(check, "CASES", {"bad": lambda: bad, "good": lambda: good})
    assert main(["check", "--no-cache"]) == 1
    out = capsys.readouterr().out
    assert "1 of 2 checks failed" in out
    assert ("no kernel image" in out) == (run is _raises)
