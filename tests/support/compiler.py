"""Most of the tests' time goes to compiling, so they ask XLA for less.

With `JAXENKF_TEST_XLA=default` they run the machine code that users get.
"""

import gc
import os
import tempfile
from pathlib import Path

import jax

_CHEAP = ["--xla_backend_optimization_level=1", "--xla_cpu_parallel_codegen_split_count=1"]
if jax.__version_info__ < (0, 11):  # XLA aborts on a flag that it no longer knows
    _CHEAP.append("--xla_cpu_use_fusion_emitters=false")

_MOST_MAPS = 30_000  # Linux ends a process at 65,530 by default, and each kernel takes a few


def usual_flags():
    """`XLA_FLAGS` without ours, for a process that should run as a user's does."""
    return " ".join(flag for flag in os.environ.get("XLA_FLAGS", "").split() if flag not in _CHEAP)


def make_cheap():
    """It must come before JAX starts a backend. Child processes inherit it."""
    if os.environ.get("JAXENKF_TEST_XLA") != "default":
        os.environ["XLA_FLAGS"] = " ".join([usual_flags(), *_CHEAP]).strip()
        jax.config.update("jax_traceback_in_locations_limit", 0)


def share_compilations():
    """Give workers and child processes one cache on disk, and return what removes it again."""
    folder = tempfile.TemporaryDirectory(prefix="jaxenkf-tests-", ignore_cleanup_errors=True)
    cache = os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", folder.name)
    least = os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.05")
    jax.config.update("jax_compilation_cache_dir", cache)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", float(least))
    return folder.cleanup


def free_if_crowded():
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > _MOST_MAPS:
        jax.clear_caches()
        gc.collect()
