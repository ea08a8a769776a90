"""An object that has changed gives its new result, and one that has not compiles nothing."""

import dataclasses

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxenkf as jk
from jaxenkf.execution.compilation import prepare, run_once

from ..support.common import KEY, close

pytestmark = pytest.mark.portable

SETTINGS = {"rate": 1.0}


@dataclasses.dataclass
class Growth:
    rate: float = 1.0

    def drift(self, t, x):
        return self.rate + 0 * x

    __call__ = drift


class ReadsAGlobal(eqx.Module):
    def __call__(self, t, x):
        return SETTINGS["rate"] + 0 * x


def _model(drift):
    return jk.Model(jk.SDE(drift), jk.Samples(jk.systems.Identity(), 1.0), jk.Gaussian(0.0, 0.0))


def _moved(model, **options):
    return jk.simulate(model, [0, 1], key=KEY, throw=False, **options).states[..., 1, 0]


CALLS = {
    "single": _moved,
    "replicates": lambda model: _moved(model, replicates=2),
    "argument_of_jit": jax.jit(_moved),
    "inside_jit": lambda model: jax.jit(lambda: _moved(model))(),
}


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("drift", [lambda x: x.drift, lambda x: x], ids=["method", "object"])
@pytest.mark.slow_except("method")
def test_a_changed_object_gives_its_new_result(call, drift):
    growth = Growth()
    first = _model(drift(growth))
    close(CALLS[call](first), 1)
    growth.rate = 5.0
    close(CALLS[call](_model(drift(growth))), 5)
    close(CALLS[call](first), 5)


def test_a_module_that_reads_a_changed_global_gives_its_new_result(monkeypatch):
    def apply(function, x):
        return function(0, x)

    for call in (run_once, lambda *given: jax.jit(lambda: run_once(*given))()):
        for rate in (2.0, 5.0):
            monkeypatch.setitem(SETTINGS, "rate", rate)
            close(call(apply, ReadsAGlobal(), np.zeros(1)), rate)


@dataclasses.dataclass(frozen=True)
class Frozen:
    rate: float


class Configured(eqx.Module):
    leaf: object
    fixed: object = eqx.field(static=True)

    def __call__(self, t, x):
        return self.leaf.rate * self.fixed.rate + x


def test_a_module_that_holds_other_objects_follows_them():
    def value(leaf, fixed):
        return run_once(Configured.__call__, Configured(leaf, fixed), 0, np.zeros(()))

    close([value(Frozen(rate), Frozen(3.0)) for rate in (1.0, 5.0)], [3, 15])
    leaf, fixed = Growth(), Growth()
    close(value(leaf, fixed), 1)
    leaf.rate = 2.0
    close(value(leaf, fixed), 2)
    fixed.rate = 7.0
    close(value(leaf, fixed), 14)


def test_a_fixed_array_that_is_changed_in_place_is_read_again():
    positions = np.arange(300.0)
    taper = jk.GaspariCohn(2.0, positions, positions)
    last = jax.jit(lambda taper: taper.state_positions[-1])
    close(last(taper), 299)
    positions *= 2
    close(last(taper), 598)


def test_what_has_not_changed_is_traced_once():
    traced = []

    def scaled(dynamics, x):
        traced.append(x.shape)
        return dynamics.drift(0, x) * dynamics.cov

    growth = Growth(2.0)
    for cov in (0.5, 0.25):
        growth.result = run_once(scaled, jk.SDE(growth.drift, cov), np.ones(2))
        close(growth.result, 2 * cov)
    piece = prepare(scaled, jk.SDE(growth.drift, 0.5))
    for size in (3, 4, 3):
        close(piece(np.ones(size)), np.ones(size))
    assert traced == [(2,), (3,), (4,)]


def test_lists_of_numbers_become_arrays_and_zero_stays():
    def seen(matrix, pair, zero, parts):
        assert (pair, zero, len(parts)) == ((2.5, 3), 0, 1)
        return matrix @ matrix

    close(run_once(seen, [[1, 2.0], [0, 1]], (2.5, 3), 0.0, [jk.RTPS(0.5)]), [[1, 4], [0, 1]])


@pytest.mark.parametrize("call", ["single", "argument_of_jit"])
@pytest.mark.slow
def test_a_global_behind_jit_or_in_a_diffrax_field_gives_its_new_result(call, monkeypatch):
    diffrax = pytest.importorskip("diffrax")

    def field(t, x, _=None):
        return SETTINGS["rate"] + 0 * x

    def solved(t, x):
        return diffrax.diffeqsolve(diffrax.ODETerm(field), diffrax.Euler(), 0, 1, 1, 0 * x).ys[0]

    for drift in (jax.jit(field), solved):
        for rate in (1.0, 5.0):
            monkeypatch.setitem(SETTINGS, "rate", rate)
            close(CALLS[call](_model(lambda t, x, drift=drift: drift(t, x))), rate)


def test_jaxs_caches_are_cleared_just_when_a_known_function_has_changed(monkeypatch):
    clearings, growth = [], Growth()
    monkeypatch.setattr(jax, "clear_caches", lambda: clearings.append(growth.rate))
    for rate, size in ((-1.0, 1), (-1.0, 2), (-2.0, 2), (-2.0, 3)):
        growth.rate, other = rate, Growth(size)
        for each in (growth, other):
            run_once(lambda x, each=each: each.drift(0, x), np.zeros(size))
    assert clearings == [-2.0]


@pytest.mark.slow
def test_clear_caches_shows_a_change_that_is_not_seen():
    rates = [1.0]

    def drift(t, x):
        if not rates:
            rates.append(0.0)
        return rates[0] + 0 * x

    model = _model(drift)
    close(_moved(model), 1)
    rates[0] = 5.0
    jk.clear_caches()
    close(_moved(model), 5)


@pytest.mark.parametrize("call", ["single", "replicates"])
def test_a_function_may_hold_a_key(call):
    key = jax.random.key(3)
    model = _model(lambda t, x: jax.random.normal(key, (1,)))
    close(CALLS[call](model), jax.random.normal(key, (1,))[0])
