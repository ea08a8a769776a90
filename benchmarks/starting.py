"""The import and a first ETKF call in a new process, beside the same filter in plain JAX."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np

from jaxenkf.base.results import Report, Table

_START = "import time, jax, jax.numpy as jnp, numpy as np; y = np.zeros((100, 40)); jnp.ones(1)"
_OURS = """
import jaxenkf as jk
filter, key = jk.EnKF(24, jk.ETKF(), inflation=1.03), jax.random.key(0)
jk.assimilate(jk.systems.lorenz96(), filter, 0.05 * np.arange(100), y, key=key)
"""
_PLAIN = """
f = lambda x: (jnp.roll(x, -1, 1) - jnp.roll(x, 2, 1)) * jnp.roll(x, 1, 1) - x + 8
def cycle(x, y):
    a = f(x); b = f(x + a / 40); c = f(x + b / 40); x += (a + 2 * (b + c) + f(x + c / 20)) / 120
    m = x.mean(0); A = x - m; s, V = jnp.linalg.eigh(jnp.eye(24) + A @ A.T / 23)
    x = m + ((y - m) @ A.T @ (V / s) @ V.T / 23 + 1.03 * (V / s**0.5) @ V.T) @ A
    return x, x.mean(0)
jax.block_until_ready(jax.lax.scan(cycle, jax.random.normal(jax.random.key(0), (24, 40)), y))
"""


def _in_new_process(code: str) -> float:
    """Seconds, once JAX itself is imported and started, with no cache on disk."""
    program = f"{_START}\nstart = time.perf_counter(){code}print(time.perf_counter() - start)"
    settings = os.environ | {"JAX_ENABLE_X64": "1", "JAX_ENABLE_COMPILATION_CACHE": "0"}
    return float(subprocess.check_output([sys.executable, "-c", program], env=settings))


def run(folder: Path) -> Report:
    ours, plain = np.min([[*map(_in_new_process, (_OURS, _PLAIN))] for _ in range(2)], axis=0)
    row = [f"{ours:.2f}", f"{plain:.2f}", f"{ours / plain:.1f}×"]
    return [Table(["import and first ETKF call, s", "plain JAX, s", "ratio"], [row])]
