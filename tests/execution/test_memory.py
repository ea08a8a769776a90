"""The compile cache stays within bounds, and sizes are checked on any system."""

import os
import sys
import weakref

import jax
import numpy as np
import pytest

import jaxenkf as jk
from jaxenkf.base import memory
from jaxenkf.execution import compilation
from jaxenkf.execution.compilation import run_once

from ..support.common import KEY, identity, still

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")


@pytest.fixture
def small_cache(monkeypatch):
    monkeypatch.setattr(compilation, "_cache", {})
    monkeypatch.setattr(compilation, "_FEWEST_ENTRIES", 3)


def _run_fresh_closure(call=run_once, size=2):
    """A weak reference to the array that it holds."""
    table = np.arange(float(size))
    assert call(lambda x: (x * table).max(), np.ones(())) == size - 1
    return weakref.ref(table)


@on_linux
@pytest.mark.parametrize(
    "call", [run_once, lambda f, x: jax.grad(lambda x: run_once(f, x))(x)], ids=["plain", "grad"]
)
def test_programs_are_freed_when_the_process_has_mapped_too_much(call, small_cache, monkeypatch):
    monkeypatch.setattr(compilation, "_MOST_REGIONS", memory.mapped_regions() // 2)
    tables = [_run_fresh_closure(call) for _ in range(6)]
    assert [table() is None for table in tables] == [True] * 2 + [False] * 4


def test_programs_are_freed_when_their_arrays_are_too_large(small_cache, monkeypatch):
    monkeypatch.setattr(compilation, "_MOST_REGIONS", np.inf)
    monkeypatch.setattr(compilation, "_MOST_CONSTANTS", 8 * 1000)
    tables = [_run_fresh_closure() for _ in range(5)] + [_run_fresh_closure(size=1000)]
    assert all(table() is not None for table in tables)
    _run_fresh_closure()
    assert tables[0]() is None


def _simulate(gibibytes):
    model = jk.Model(jk.SDE(still), jk.Samples(identity, 1.0), jk.Gaussian(np.zeros(2**12), 1.0))
    jk.simulate(model, [0, 1], key=KEY, replicates=gibibytes * 2**13)


@on_linux
def test_memory_is_known_without_sysconf(monkeypatch):
    known = memory.host_memory()
    monkeypatch.delattr(os, "sysconf")
    assert memory.host_memory() == pytest.approx(known, rel=0.01)


@on_linux
def test_a_size_beyond_ulimit_is_refused():
    import resource

    before = resource.getrlimit(resource.RLIMIT_AS)
    with open("/proc/self/statm") as sizes:
        used = int(sizes.read().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (used + 2**30, before[1]))
    try:
        with pytest.raises(ValueError, match=r"about 2\.\d GiB.*there are [01]\.\d.*`replicates`"):
            _simulate(2)
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)
