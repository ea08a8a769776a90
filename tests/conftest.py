"""Tests run in float64 with strict rank promotion, and the kernels' shapes are checked."""

import jax
import matplotlib
import pytest
from hypothesis import settings
from jaxtyping import install_import_hook

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=15, database=None)
settings.load_profile("seeded")

_KERNELS = [
    *(f"numerics.{name}" for name in ("ensembles", "roots", "rotations", "solves")),
    *(f"filters.analyses.{name}" for name in ("gain", "serial")),
    "studies.twins.scores",
]
with install_import_hook([f"jaxenkf.{name}" for name in _KERNELS], "beartype.beartype"):
    import jaxenkf  # noqa: F401


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Each case compiles for a second or more, so by default only some variants run."""
    for item in items:
        marker = item.get_closest_marker("slow_except")
        if marker and not any(name in item.name.partition("[")[2] for name in marker.args):
            item.add_marker(pytest.mark.slow)


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield


@pytest.fixture
def compilations():
    """A list that grows by one each time XLA compiles."""
    seen = []

    def listen(event, duration, **_):
        if event == "/jax/core/compile/backend_compile_duration":
            seen.append(duration)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
