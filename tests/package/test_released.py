"""Programs written against a release still run, and the same key gives the same result."""

import json

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxenkf as jk

from ..support.common import KEY, close
from ..support.processes import ROOT
from . import interface, released

pytestmark = pytest.mark.portable

FOLDER = ROOT / "tests/data/release-0.1"
CHANGED_DEFAULTS = {"tune": {"steps", "optimizer"}}  # it now runs until it has converged
TUNED = {"replicates", "etkf", "letkf", "twin", "convergence", "gradient"}  # one for each fast path
ROUNDING = 2e-5  # draws are made in float32, and their last digits vary with the machine code


@pytest.fixture(params=["a02f390", "4f1e87e"])
def before(request):
    path = ROOT / f"tests/data/interfaces/{request.param}.json"
    return json.loads(path.read_text(encoding="utf-8"))


def _breaks(name, before, now):
    positional = [parameter for parameter, keyword_only, _ in now if not keyword_only]
    defaults = {parameter: default for parameter, _, default in now}
    for index, (parameter, keyword_only, default) in enumerate(before):
        kept = default == "required" or parameter in CHANGED_DEFAULTS.get(name, ())
        if parameter not in defaults:
            yield f"`{name}` lost `{parameter}`"
        elif not keyword_only and positional[index : index + 1] != [parameter]:
            if parameter != "which":  # `targets` had two forms, and takes both: see below
                yield f"`{name}` moved `{parameter}`"
        elif not kept and defaults[parameter] != default:
            yield f"`{name}` changed the default of `{parameter}`"
    for parameter in defaults.keys() - {parameter for parameter, *_ in before}:
        if defaults[parameter] == "required":
            yield f"`{name}` now needs `{parameter}`"


def test_every_name_is_still_there_and_takes_the_same_arguments(before):
    now, names = interface.interface(), [name for name in before if " " not in name]
    assert [name for name in names if name not in now] == []
    called = [name for name in names if before[name] is not None]
    assert [found for name in called for found in _breaks(name, before[name], now[name])] == []


def test_a_named_tuple_unpacks_as_before(before):
    tuples = [name for name in before if hasattr(getattr(jk, name, None), "_fields")]
    assert {"Diagnostics", "Evidence", "Update"} <= set(tuples)
    for name in tuples:
        assert list(getattr(jk, name)._fields) == [field for field, *_ in before[name]]


def test_the_commands_keep_their_flags(before):
    now, commands = interface.flags(), [name for name in before if " " in name]
    assert commands
    for command in commands:
        assert set(before[command]) <= set(now[command.split()[1]])


TIMES, RECORD = np.arange(3.0), np.array([[np.nan], [1.0], [2.0]])


def _model(dynamics):
    return jk.Model(dynamics, jk.Samples(jk.systems.Identity(), 1.0), jk.Ensemble([[-1.0], [1.0]]))


def test_results_are_built_without_what_was_added_to_them():
    states = np.arange(16.0).reshape(8, 2)
    simulation = jk.Simulation(states, states, True, np.arange(8.0), None)
    smoothed = jk.Smoothed(states, states, True, np.arange(8.0), None)
    run = jk.assimilate(_model(jk.SDE(jk.Linear([[0.0]]))), jk.EnKF(2), TIMES, RECORD, key=KEY)
    given = [
        "mean",
        "variance",
        "ok",
        "times",
        "dates",
        "log_likelihood",
        "diagnostics",
        "state",
        "saved",
        "names",
    ]
    assert str(jk.Run(*(getattr(run, name) for name in given))) == str(run)
    assert "14" in str(simulation)
    assert smoothed.to_xarray()["mean"].shape == (8, 2)
    table = smoothed.excerpt(lambda row, column: f"{states[row, column]:g}", 2)
    assert [table.header, *table.rows[2:5]] == [
        ["time", "x[0]", "x[1]"], ["2", "4", "5"], ["…"] * 3, ["5", "10", "11"],
    ]  # fmt: skip
    fit = jk.Fit(None, None, np.array([3.0, 1.0, 2.0]), np.zeros(3, bool), {}, "loss")
    assert (fit.best, fit.warnings, fit.stderr) == (1, (), {})
    assert "from 3 to 1" in str(fit)


class _Prepared(jk.SDE):
    def prepare(self, dimension, add_noise):
        advance = super().prepare(dimension, add_noise)
        return lambda ensemble, *row: advance(ensemble + 10, *row)


class _Moving(jk.SDE):
    def move(self, ensemble, time, step):
        return super().move(ensemble, time, step) + 10 * step


class _Mapping(jk.Transition):
    def prepare(self, dimension, add_noise):
        advance = super().prepare(dimension, add_noise)
        return lambda ensemble, *row: advance(ensemble + 10, *row)


@pytest.mark.parametrize(
    "dynamics",
    [
        _Prepared(lambda t, x: jnp.ones(1), substeps=4),
        _Moving(lambda t, x: jnp.ones(1), substeps=4),
        _Mapping(lambda t0, t1, x, key: x + t1 - t0),
    ],
)
def test_a_subclass_moves_by_what_it_overrides(dynamics):
    states = jk.simulate(_model(dynamics), TIMES, key=KEY).states
    close(np.diff(states[:, 0]), [11, 11])


class _Shifted(jk.RMSE):
    shift: float = eqx.field(static=True)

    def __init__(self, truth, shift):
        super().__init__(truth)
        self.shift = shift

    def targets(self, rows, dimension, records):
        return super().targets(rows, dimension, records) + self.shift


def test_a_loss_gives_its_targets_in_both_forms_and_may_override_them():
    truth, model = RECORD + 1, _model(jk.SDE(jk.Linear([[0.0]])))
    np.testing.assert_array_equal(jk.CRPS(truth).targets(3, 1, None), truth[None])
    assert jk.NegativeLogLikelihood().targets(3, 1, None) is None
    with pytest.raises(ValueError, match="2 records"):
        jk.RMSE(truth).targets(rows=3, dimension=1, records=2)
    objective = jk.Objective(
        model, jk.EnKF(2, jk.ETKF()), TIMES, RECORD, where=lambda m, f: m.observation.cov,
        key=KEY, loss=_Shifted(truth, 5.0),
    )  # fmt: skip
    np.testing.assert_array_equal(jk.RMSE(truth[None]).targets(0), truth)
    np.testing.assert_array_equal(jk.RMSE(truth[None]).targets(which=0), truth)
    close(objective(objective.initial), ((7 - 2 / 3) + (8 - 6 / 5)) / 2)  # Kalman's means
    assert jax.device_get(objective.last.value) == 2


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
