"""What can be checked of a GPU or a TPU without one."""

import re

import jax
import numpy as np
import pytest

import jaxenkf as jk
from jaxenkf._jax.footprint import Footprint
from jaxenkf._jax.paths import Paths
from jaxenkf.execution.blocks import BlockLayout, choose_layout

from ..support.common import KEY, ring, same_trees

pytestmark = pytest.mark.portable

MODEL, TIMES = jk.systems.lorenz96(12, cov=0.1, observation_cov=np.eye(12)), 0.05 * np.arange(6)
RECORD = np.zeros((6, 12))
LETKF = jk.EnKF(5, jk.ETKF(True), inflation=1.02, localization=ring(2.0, 12, max_half_width=3))


def _filters(key):
    filters = LETKF, jk.classical(16), jk.EnKF(5, jk.EAKF())
    return [jk.assimilate(MODEL, f, TIMES, RECORD, key=key, throw=False).mean for f in filters]


def _study(key):
    grid = {"horizon": 0.5, "steps": [1 / 4, 1 / 8], "reference_step": 1 / 64}
    return jk.convergence_study(jk.systems.bounded(), jk.modified(8), replicates=4, key=key, **grid)


def _tuner(key):
    where = lambda model, filter: (filter.inflation, filter.localization.half_width)  # noqa: E731
    objective = jk.Objective(MODEL, LETKF, TIMES, RECORD, where=where, key=key, draws=2)
    return objective.value_and_grad(objective.initial)


@pytest.fixture
def accelerator_layouts(monkeypatch):
    jax.clear_caches()
    monkeypatch.setenv("JAXENKF_PATHS", "accelerator")
    yield
    jax.clear_caches()


@pytest.mark.usefixtures("float32", "accelerator_layouts")
@pytest.mark.parametrize("work", [_filters, _study, _tuner])
def test_the_scans_lower_without_callbacks_and_in_full_precision(work):
    function = jax.jit(lambda key: jax.tree.leaves(work(key)))
    text = jax.export.export(function, platforms=["cuda", "tpu"])(KEY).mlir_module()
    assert "stablehlo.while" in text
    assert "callback" not in re.sub(r"(?m)^#loc.*$", "", text)
    assert "optimization_barrier" not in text or work is not _study
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products
    assert [line for line in products if "precision = [HIGHEST, HIGHEST]" not in line] == []


@pytest.mark.slow
def test_an_accelerators_layouts_give_the_same_numbers(request):
    function = lambda key: _tuner(key)  # noqa: E731
    on_cpu = jax.jit(function)(KEY)
    request.getfixturevalue("accelerator_layouts")
    same_trees(jax.jit(function)(KEY), on_cpu)


def test_an_accelerator_gets_blocks_as_large_as_its_memory_allows():
    small = Footprint(working_bytes=2**20, work=10**6, widest=64, tiny=True, factors=False)
    assert choose_layout(small, Paths(False, True), 2**34, 10**6) == BlockLayout("lanes", 32)
    assert choose_layout(small, Paths(True, False), 2**34, 10**6) == BlockLayout("vmap", 2048)
    assert choose_layout(small, Paths(True, False), 2**34, 100) == BlockLayout("vmap", 100)
