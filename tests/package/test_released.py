"""Programs written against release 0.1.0 still run, and the same key gives the same result."""

import functools
import json

import numpy as np
import pytest

import jaxenkf as jk

from ..support.processes import ROOT
from . import released

pytestmark = pytest.mark.portable

FOLDER = ROOT / "tests/data/release-0.1"
INTERFACE = json.loads((FOLDER / "interface.json").read_text(encoding="utf-8"))
CHANGED_DEFAULTS = {"tune": {"steps", "optimizer"}}  # it now runs until it has converged
TUNED = {"replicates", "etkf", "letkf", "twin", "convergence", "gradient"}  # one for each fast path
ROUNDING = 2e-5  # draws are made in float32, and their last digits vary with the machine code


def _find(name):
    return functools.reduce(getattr, name.split("."), jk)


def _exists(name):
    owner, _, member = name.rpartition(".")
    if not owner:
        return name in jk.__all__ and hasattr(jk, name)
    return hasattr(_find(owner), member) or member in released.fields(_find(owner))


def test_every_name_is_still_there():
    assert [name for name in INTERFACE if not _exists(name)] == []


def _breaks(name, before):
    now = released.parameters(_find(name))
    positional = [parameter for parameter, keyword_only, _ in now if not keyword_only]
    defaults = {parameter: default for parameter, _, default in now}
    for index, (parameter, keyword_only, default) in enumerate(before):
        kept = default == "required" or parameter in CHANGED_DEFAULTS.get(name, ())
        if parameter not in defaults:
            yield f"`{name}` lost `{parameter}`"
        elif not keyword_only and positional[index : index + 1] != [parameter]:
            yield f"`{name}` moved `{parameter}`"
        elif not kept and defaults[parameter] != default:
            yield f"`{name}` changed the default of `{parameter}`"
    for parameter in defaults.keys() - {parameter for parameter, *_ in before}:
        if defaults[parameter] == "required":
            yield f"`{name}` now needs `{parameter}`"


def test_every_call_is_still_accepted():
    called = {name: before for name, before in INTERFACE.items() if before is not None}
    assert [found for name, before in called.items() for found in _breaks(name, before)] == []


@pytest.mark.parametrize("name", ["Diagnostics", "Evidence", "Update"])
def test_a_named_tuple_unpacks_as_before(name):
    assert list(_find(name)._fields) == [field for field, *_ in INTERFACE[name]]


def test_the_commands_keep_their_flags():
    for command, flags in json.loads((FOLDER / "flags.json").read_text(encoding="utf-8")).items():
        assert set(flags) <= set(released.flags(command))


@pytest.mark.parametrize(
    "call",
    [pytest.param(call, marks=[pytest.mark.tuned] * (call in TUNED)) for call in released.CALLS],
)
@pytest.mark.slow_except("classical", "letkf", "subclass")
@pytest.mark.filterwarnings("ignore::jaxenkf.StudyWarning")  # a few rows cannot settle anything
def test_the_same_key_gives_the_same_result(call):
    tolerance = ROUNDING * (10 if call == "float32" else 1)
    found = released.CALLS[call]()
    with np.load(FOLDER / "results.npz") as saved:
        expected = {name: saved[name] for name in saved if name.startswith(f"{call}/")}
    assert expected
    for name, values in expected.items():
        np.testing.assert_allclose(
            found[name.partition("/")[2]], values, tolerance, tolerance, err_msg=name, strict=True
        )
