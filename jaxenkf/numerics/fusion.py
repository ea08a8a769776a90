"""A hint to XLA's CPU compiler, which otherwise computes a fused value anew for each use."""

from typing import TypeVar

import jax
from jax import lax

Tree = TypeVar("Tree")


def once(values: Tree) -> Tree:
    """The same values, stored before they are used. An accelerator is left to fuse as it likes."""
    return lax.optimization_barrier(values) if jax.default_backend() == "cpu" else values
