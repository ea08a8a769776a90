"""Tests run in float64 with strict rank promotion, and the kernels' shapes are checked."""

import gc
import sys

import jax
import matplotlib
import pytest
from hypothesis import settings
from jaxtyping import install_import_hook

from .support import compiler

compiler.make_cheap()
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=15, database=None)
settings.load_profile("seeded")

_KERNELS = [
    *(f"numerics.{name}" for name in ("ensembles", "roots", "solves")),
    *(f"filters.analyses.{name}" for name in ("gain", "etkf", "eakf")),
]
with install_import_hook([f"jaxenkf.{name}" for name in _KERNELS], "beartype.beartype"):
    import jaxenkf  # noqa: F401


def pytest_configure(config):
    # A worker may read an entry that another is writing. It then compiles for itself.
    config.addinivalue_line("filterwarnings", "ignore:Error reading persistent compilation cache")
    config.add_cleanup(compiler.share_compilations())


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Each case compiles for a second or more, so by default only some variants run."""
    for item in items:
        marker = item.get_closest_marker("slow_except")
        if marker and not any(name in item.name.partition("[")[2] for name in marker.args):
            item.add_marker(pytest.mark.slow)


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    compiler.optimize(any(map(item.get_closest_marker, ("heavy", "examples"))))


def pytest_collection_finish():
    """Tracing makes millions of small objects, and need not search the loaded modules for more."""
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture(autouse=True, scope="module")
def _room_for_machine_code():
    compiler.free_if_crowded()


@pytest.fixture(autouse=True)
def _no_figure_stays_open():
    """Matplotlib warns of the twenty-first, whichever test then happens to run."""
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield


@pytest.fixture
def compilations():
    """The name of each program that XLA compiles, or reads from the cache on disk."""
    seen = []

    def listen(event, duration, fun_name="", **_):
        if event == "/jax/core/compile/backend_compile_duration":
            seen.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
