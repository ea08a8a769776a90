"""Why a run broke down: a code that a scan can carry, and its message."""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int32

from .parts import is_traced

Tree = TypeVar("Tree")
Code = Int32[Array, ""]


class BreakdownError(RuntimeError):
    """A run produced NaN or infinity. The message names the time, the cause and a remedy."""


class Fault(enum.IntEnum):
    NONE = 0
    TIMES = 1
    DATA = 2
    START = 3
    MODEL_COV = 4
    SINGULAR = 5
    DYNAMICS = 6
    OBSERVATION_COV = 7
    OBSERVATION = 8
    WIDTH = 9
    ANALYSIS = 10
    NO_LIMIT = 11


_EXPLANATIONS = {
    Fault.TIMES: "`times` do not increase strictly. Sort the record and merge repeated times.",
    Fault.DATA: "`observations` are infinite, or row 0 of an `Increments` record is neither zero "
    "nor NaN. Mark a missing value with NaN, and begin increments at row 1.",
    Fault.START: "the initial ensemble is not finite. Check the prior, or go on from a run that "
    "did not break down.",
    Fault.MODEL_COV: "the dynamics' `cov` is no covariance. Keep it finite, symmetric and "
    "positive semidefinite at every time.",
    Fault.SINGULAR: "the ensemble covariance is singular, and `DeterministicNoise` inverts it. "
    "Start from a wider prior, add members, or use `SampledNoise`.",
    Fault.DYNAMICS: "the forecast (the drift, diffusion or step) gave NaN or infinity. Check that "
    "function's domain, or take shorter steps: raise `substeps`, or use `RK4`.",
    Fault.OBSERVATION_COV: "the observation's `cov` is no covariance. Keep it finite, symmetric "
    "and positive definite at every time.",
    Fault.OBSERVATION: "the observation function `g` gave NaN or infinity. Make it finite for "
    "every state that a member can reach.",
    Fault.WIDTH: "`half_width` is not positive, or exceeds `max_half_width`, which would cut the "
    "taper off. Raise `max_half_width`.",
    Fault.ANALYSIS: "the analysis overflowed or met a matrix that is not definite. Use float64, "
    "shorter steps, less inflation or a larger observation `cov`; on a periodic domain, keep "
    "`half_width` below a quarter of the period.",
    Fault.NO_LIMIT: "a numeric `inflation` other than 1 has no continuous limit. Use RTPS or RTPP.",
}


def finite(tree: Any) -> Bool[Array, ""]:
    result = jnp.array(True)
    for leaf in jax.tree.leaves(tree):
        result &= jnp.isfinite(leaf).all()
    return result


def unless(fine: Any, fault: Fault) -> Code:
    return jnp.where(fine, jnp.int32(0), jnp.int32(fault))


def first(*codes: Code) -> Code:
    """The first code that is a fault: later ones are its consequences."""
    result = jnp.int32(0)
    for code in reversed(codes):
        result = jnp.where(code != 0, code, result)
    return result


class Status(NamedTuple):
    """A run's first fault, and how many rows it had finished before it."""

    fault: Code
    row: Code

    @staticmethod
    def fresh(fault: Code) -> "Status":
        return Status(fault, jnp.int32(0))

    def after(self, fault: Code) -> "Status":
        fault = first(self.fault, fault)
        return Status(fault, jnp.where(fault == 0, self.row + 1, self.row))


def explain(status: Status, time_of_row: Callable[[int], Any]) -> str:
    row, cause = int(status.row), _EXPLANATIONS[Fault(int(status.fault))]
    return f"The run broke down at time {time_of_row(row)} (row {row}): {cause}"


def raise_on_fault(result: Tree, status: Status, time_of_row: Callable[[int], Any]) -> Tree:
    """Raise now, or, inside a JAX transformation, when the result is computed."""
    if not is_traced(status):
        if status.fault:
            raise BreakdownError(explain(status, time_of_row))
        return result
    advice = "Run it outside jit or vmap to see the time, or pass `throw=False` and read `ok`."
    messages = [f"The run broke down: {cause} {advice}" for cause in _EXPLANATIONS.values()]
    return eqx.branched_error_if(result, status.fault != 0, status.fault - 1, messages)
