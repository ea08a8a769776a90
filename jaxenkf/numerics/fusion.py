"""Hints to XLA's CPU compiler, which fuses too much in some places and too little in others."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

Tree = TypeVar("Tree")

_FUSED_TERMS, _MOST_PARTS = 32, 4


def once(values: Tree) -> Tree:
    """The same values, stored, and not computed anew for each use. An accelerator is left alone."""
    return lax.optimization_barrier(values) if jax.default_backend() == "cpu" else values


def short_sum(terms: Array, axis: int) -> Array:
    """`jnp.sum`. XLA would store all terms of a sum of over 32, and then add them one by one."""
    parts = -(-terms.shape[axis] // _FUSED_TERMS)
    if not 1 < parts <= _MOST_PARTS or jax.default_backend() != "cpu":
        return jnp.sum(terms, axis)
    first, *others = (jnp.sum(part, axis) for part in jnp.array_split(terms, parts, axis))
    return sum(others, first)
