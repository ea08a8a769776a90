"""A function's fingerprint changes with all that it reads, and with nothing else."""

import dataclasses
import functools
import types
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest

from jaxenkf._jax.fingerprints import Fingerprint, portable_digest

pytestmark = pytest.mark.portable


class Decay:
    shared = 1.0

    def __init__(self):
        self.rate, self.table, self.calls, self.result = 1.0, np.ones(300), 0, None

    def drift(self, t, x):
        self.calls += 1
        return -self.doubled * self._scale() * x

    @property
    def doubled(self):
        return 2 * self.rate

    def _scale(self):
        return self.table[200] * self.shared


@dataclasses.dataclass(slots=True)
class Slotted:
    rate: float = 1.0

    def __call__(self, t, x):
        return -self.rate * x


class Pair(NamedTuple):
    rates: list


class Module(eqx.Module):
    options: dict = eqx.field(static=True)

    def __call__(self, t, x):
        return -self.options["rate"] * x


def _method():
    thing = Decay()
    return lambda: thing.drift, lambda: setattr(thing, "rate", 5.0)


def _array_in_place():
    thing = Decay()
    return lambda: thing.drift, lambda: thing.table.put(200, 5.0)


def _class_attribute():
    kind = type("Kind", (Decay,), {"shared": 1.0})
    thing = kind()
    return lambda: thing.drift, lambda: setattr(kind, "shared", 5.0)


def _slots():
    thing = Slotted()
    return lambda: thing, lambda: setattr(thing, "rate", 5.0)


def _held(holder, read, change, wrap=lambda function: function):
    function = wrap(lambda t, x: -read(holder) * x)
    return lambda: function, lambda: change(holder)


def _cell():
    rate = 1.0

    def drift(t, x):
        return -rate * x

    def change():
        nonlocal rate
        rate = 5.0

    return lambda: drift, change


def _global_of_a_helper_in_another_module():
    module = types.ModuleType("settings")
    exec("RATE = 1.0\ndef rate(): return [RATE for _ in 'x'][0]", vars(module))
    return _held(module, lambda module: module.rate(), lambda module: setattr(module, "RATE", 5.0))


def _entry(wrap=lambda function: function):
    return _held({"rate": 1.0}, lambda d: d["rate"], lambda d: d.update(rate=5.0), wrap)


def _beside_a_counter():
    state = {"rate": 1.0, "calls": 0}

    def drift(t, x):
        state["calls"] += 1
        return -state["rate"] * x

    return lambda: drift, lambda: state.update(rate=5.0)


def _by_reflection():
    name = "rate"
    return _held(Decay(), lambda x: getattr(x, name), lambda x: setattr(x, name, 5.0))


def _frame():
    def change(frame):
        frame.loc[0, "rate"] = 5.0

    return _held(pd.DataFrame({"rate": [1.0]}), lambda frame: frame.rate[0], change)


CHANGES = {
    "method": _method,
    "array": _array_in_place,
    "class": _class_attribute,
    "slots": _slots,
    "cell": _cell,
    "global": _global_of_a_helper_in_another_module,
    "entry": _entry,
    "counter": _beside_a_counter,
    "reflection": _by_reflection,
    "frame": _frame,
    "partial": lambda: _entry(functools.partial),
    "transformed": lambda: _entry(jax.checkpoint),
    "custom_jvp": lambda: _entry(jax.custom_jvp),
    "tuple": lambda: _held(Pair([1.0]), lambda p: p.rates[0], lambda p: p.rates.insert(0, 5.0)),
    "namespace": lambda: _held(
        types.SimpleNamespace(rate=1.0), lambda n: n.rate, lambda n: setattr(n, "rate", 5.0)
    ),
    "module": lambda: _held(
        Module({"rate": 1.0}), lambda m: -m(0, 1), lambda m: m.options.update(rate=5.0)
    ),
}


@pytest.mark.parametrize("take", [Fingerprint, portable_digest])
@pytest.mark.parametrize("kind", CHANGES)
def test_a_change_that_a_function_can_see_is_seen(kind, take):
    function, change = CHANGES[kind]()
    before = take(function())
    assert take(function()) == before
    change()
    assert take(function()) != before


@pytest.mark.parametrize("kind", CHANGES)
def test_a_digest_is_of_code_and_numbers_and_not_of_addresses(kind):
    one, other = (CHANGES[kind]()[0]() for _ in range(2))
    assert portable_digest(one) == portable_digest(other)
    assert Fingerprint(one) != Fingerprint(other)


@pytest.mark.parametrize("take", [Fingerprint, portable_digest])
def test_counters_logs_and_results_are_no_change(take):
    thing, log, count, counts = Decay(), [], 0, [0]

    def drift(t, x):
        nonlocal count
        count += 1
        counts[0] += 1
        log.append(t)
        return thing.drift(t, x)

    before = take(drift)
    thing.result = drift(0.0, 1.0)
    assert (count, counts, log, thing.calls) == (1, [1], [0.0], 1)
    assert take(drift) == before


def test_other_code_has_another_digest():
    digests = {portable_digest(f) for f in (lambda x: x + 1, lambda x: x - 1, lambda x: x + 2)}
    assert len(digests) == 3


ZONED = pd.date_range("2024-05-01", periods=2, tz="Europe/Berlin")
INDEXES = {
    "zoned": (ZONED, ZONED.shift(1)),
    "zone": (ZONED, ZONED.tz_convert("UTC")),
    "periods": (pd.period_range("2024", periods=2), pd.period_range("2025", periods=2)),
    "intervals": (pd.interval_range(0, 2), pd.interval_range(1, 3)),
}


@pytest.mark.parametrize("kind", INDEXES)
def test_pandas_dates_are_compared_by_value(kind):
    def holders(index):
        return index, pd.Series([1.0, 2.0], index), pd.DataFrame({"when": index, "rain": 1.0})

    for one, other in zip(*map(holders, INDEXES[kind]), strict=True):
        assert Fingerprint(one) == Fingerprint(one.copy()) != Fingerprint(other)
