"""A small run to get wrong, and the check that a mistake is refused."""

import dataclasses

import jax
import numpy as np
import pytest

import jaxenkf as jk

from .common import KEY

MODEL, TIMES, RECORD = jk.systems.linear(), np.arange(4.0) / 4, np.zeros((4, 2))
SAMPLED = jk.systems.linear(continuous=False)
_OPERATIONS = jax.numpy, jax.numpy.linalg, jax.lax, jax.random
_PARTS_OF_OPERATIONS = ("threefry_seed", "threefry_fold_in", "reduce_all", "reduce_any", "stage")


def run_with(filter=jk.classical(4), record=RECORD, options=None, **parts):
    model = dataclasses.replace(MODEL, **parts)
    return jk.assimilate(model, filter, TIMES, record, **({"key": KEY} | (options or {})))


def _is_one_operation(program):
    """Outside `jit`, JAX compiles each operation under its own name, and ours have other names."""
    name = program.removeprefix("jit(").removesuffix(")").lstrip("_")
    known = any(hasattr(module, name) for module in _OPERATIONS) or name in _PARTS_OF_OPERATIONS
    return known and name not in ("scan", "while_loop", "fori_loop", "block")


def is_refused(mistake, message, compilations):
    with pytest.raises((ValueError, TypeError), match=message):
        mistake()
    assert [name for name in compilations if not _is_one_operation(name)] == []
