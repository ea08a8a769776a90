"""Why a run broke down or is doubtful: a code that a scan can carry, and its sentences."""

import enum
import functools
import operator
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int32

from .._jax.traces import on_each_shard
from .parts import is_traced
from .types import AnyArray, Crossing, Flag, PyTree, Tree

Code = Int32[Array, ""]
"""One bit for each `ErrorCode` and each `WarningCode`."""
TimeOfRow = Callable[[int], object] | None
"""`None` for `analyse`, which has one row and no model."""


class BreakdownError(RuntimeError):
    """A run produced NaN or infinity. The message names the time, the cause and a remedy."""


class ErrorCode(enum.IntFlag):
    """In the order of a cycle, so that the lowest bit is the cause and the others its effects."""

    TIMES = enum.auto()
    GAP = enum.auto()
    DATA = enum.auto()
    START = enum.auto()
    MODEL_COV = enum.auto()
    SINGULAR = enum.auto()
    DYNAMICS = enum.auto()
    OBSERVATION_COV = enum.auto()
    OBSERVATION = enum.auto()
    POSITIONS = enum.auto()
    WIDTH = enum.auto()
    NO_LIMIT = enum.auto()
    ANALYSIS = enum.auto()
    RANDOM_STEP = enum.auto()


class WarningCode(enum.IntFlag):
    """Stored results hold these numbers, so each keeps its own."""

    LONG_STEP = 1 << 16
    OVERSHOOT = 1 << 17
    ROUNDED_TIME = 1 << 18
    LOST_STEPS = 1 << 19
    INDEX = 1 << 20
    PRECISION = 1 << 21
    CARRIED = 1 << 22
    COSTLY = 1 << 23
    PARTLY_GLOBAL = 1 << 24
    NONLINEAR_ANALYSIS = 1 << 25


class Remedies(NamedTuple):
    """Which of the remedies that only some calls have may be offered for this one."""

    shorter_steps: bool = True  # the dynamics are an `SDE`
    max_failed: bool = True  # there is a filter, and it can redraw members


_FAULTS = np.int32(sum(ErrorCode))

_EXPLANATIONS = {
    ErrorCode.TIMES: "`times` do not increase strictly. Sort the record and merge repeated times.",
    ErrorCode.GAP: "`dt` does not divide the gap between two of `times`. Round the times to whole "
    "steps.",
    ErrorCode.DATA: "`observations` are infinite, or row 0 of an `Increments` record is neither "
    "zero nor NaN. Mark a missing value with NaN, and begin increments at row 1.",
    ErrorCode.START: "the initial ensemble is not finite. Check the prior, or go on from a run "
    "that did not break down.",
    ErrorCode.MODEL_COV: "the dynamics' `cov` is no covariance. Keep it finite, symmetric and "
    "positive semidefinite at every time.",
    ErrorCode.SINGULAR: "the ensemble covariance is singular, and `DeterministicNoise` inverts it. "
    "Start from a wider prior, add members, or use `SampledNoise`.",
    ErrorCode.DYNAMICS: "the forecast (the drift, diffusion or step) gave NaN or infinity. Check "
    "that function's domain, or keep the state inside it with the model's `bounds`.",
    ErrorCode.OBSERVATION_COV: "the observation's `cov` is no covariance. Keep it finite, "
    "symmetric and positive definite at every time.",
    ErrorCode.OBSERVATION: "the observation function `g` gave NaN or infinity. Make it finite for "
    "every state that a member can reach.",
    ErrorCode.POSITIONS: "`observation_positions` gave NaN for a value that was observed, or a "
    "latitude beyond 90. Give each observed value a position, or mark the value as missing.",
    ErrorCode.WIDTH: "`half_width` is not positive, or exceeds `max_half_width`, which would cut "
    "the taper off. Raise `max_half_width`.",
    ErrorCode.NO_LIMIT: "a numeric `inflation` other than 1 has no continuous limit. Use RTPS or "
    "RTPP.",
    ErrorCode.ANALYSIS: "the analysis overflowed or met a matrix that is not definite. Use "
    "float64, less inflation or a larger observation `cov`; on a periodic domain, keep "
    "`half_width` below a quarter of the period.",
    ErrorCode.RANDOM_STEP: "the simulator draws random numbers, which `IEnKS` would take for an "
    "effect of the state. Give the noise as the `Transition`'s `cov`, or use `EnKF`.",
}

_WITHOUT_MODEL = {
    ErrorCode.DATA: "`observations` are infinite. Mark a missing value with NaN.",
    ErrorCode.DYNAMICS: "`ensemble` holds NaN or infinity. Give finite members.",
    ErrorCode.OBSERVATION: "`predicted` holds NaN or infinity for a value that was observed. Give "
    "finite predictions, or mark that value as missing with NaN.",
}

_WARNINGS = {
    WarningCode.LONG_STEP: "A step is too long for the drift, so the forecast overshoots. Give the "
    "`SDE` a `max_step`, or raise `substeps`.",
    WarningCode.OVERSHOOT: "`DeterministicNoise` overshoots, since one step's noise is far larger "
    "than the ensemble's variance. Raise `substeps`, widen the prior, or use `SampledNoise`.",
    WarningCode.ROUNDED_TIME: "The model's functions see times that are rounded by much of a step. "
    "Shift the times to start near zero (times - times[0]), or use float64.",
    WarningCode.LOST_STEPS: "Steps are too small beside the state, and are lost in its rounding. "
    "Use float64, subtract a constant from the state, or give an `SDE` fewer `substeps`.",
    WarningCode.INDEX: "A function of the model used an index that is out of range, which JAX "
    "replaces by the nearest. Check its indices, or clip them if that is meant, and give a table "
    "that varies in time as `inputs`.",
    WarningCode.PRECISION: "Rounding errors may exceed a hundredth of the spread, so few digits "
    "are right. The forecast is far wider than the observations' noise, or values are far larger "
    "than their spread. Use float64, narrow the prior, or subtract a constant from the state.",
    WarningCode.CARRIED: "The dynamics carry the state beyond the taper within the `lag`, so later "
    "observations miss the past that they bear on. Leave `lag` out, or raise `half_width`.",
    WarningCode.COSTLY: "This localized analysis is slow on so many observations, since its cost "
    "grows with the cube of their number. That of ETKF() and of EAKF() grows only linearly.",
    WarningCode.PARTLY_GLOBAL: "A position is infinite on one axis and finite on another, which "
    "makes it global on all axes. Give it a finite coordinate there, or infinity on every axis if "
    "it is meant to be global.",
    WarningCode.NONLINEAR_ANALYSIS: "The `analysis` is not linear in `evidence.anomalies`, so it "
    "says nothing of earlier ensembles, and the smoothed values are wrong. Smooth with one that "
    "is, such as ETKF(), or take the filtered values from `assimilate`.",
}


def finite(tree: PyTree) -> Bool[Array, ""]:
    result = jnp.array(True)
    for leaf in jax.tree.leaves(tree):
        result &= jnp.isfinite(leaf).all()
    return result


def flag_unless(fine: Flag, otherwise: ErrorCode | WarningCode) -> Code:
    return jnp.where(fine, np.int32(0), np.int32(otherwise))


def combined(*codes: Code) -> Code:
    """All that these codes say."""
    return functools.reduce(operator.or_, codes) if codes else jnp.int32(0)


def is_sound(code: Code) -> Bool[Array, ""]:
    """Whether it holds no fault. It may hold doubts."""
    return code & _FAULTS == 0


class Status(NamedTuple):
    """A run's first faults, how many rows it had finished before them, and its doubts till then."""

    fault: Crossing
    row: Crossing
    doubts: Crossing

    @staticmethod
    def fresh(code: Code) -> "Status":
        return Status(code & _FAULTS, jnp.int32(0), code & ~_FAULTS)

    @property
    def ok(self) -> AnyArray:
        return self.fault == 0

    def on_host(self) -> "Status":
        """The same in NumPy, which compares numbers faster than JAX, unless it is traced."""
        return self if is_traced(self) else Status._make(map(np.asarray, self))

    def noting(self, code: Code) -> "Status":
        code = jnp.where(self.fault == 0, code, 0)
        return Status(self.fault | code & _FAULTS, self.row, self.doubts | code & ~_FAULTS)

    def after(self, code: Code) -> "Status":
        """One row later."""
        noted = self.noting(code)
        return noted._replace(row=jnp.where(noted.fault == 0, self.row + 1, self.row))


def warnings_of(doubts: AnyArray | None) -> tuple[str, ...]:
    """A sentence for each doubt of one run, or of any of several."""
    if doubts is None:
        return ()
    counts = {doubt: np.count_nonzero(np.asarray(doubts) & int(doubt)) for doubt in WarningCode}
    return tuple(
        _WARNINGS[doubt] + share(count, np.size(doubts)) for doubt, count in counts.items() if count
    )


def share(count: int | np.integer, runs: int) -> str:
    """What a warning adds when it holds for only some replicates."""
    return "" if count == runs else f" This holds for {count:,} of {runs:,} replicates."


def _cause(fault: ErrorCode, has_model: bool, remedies: Remedies) -> str:
    text = (_EXPLANATIONS if has_model else _EXPLANATIONS | _WITHOUT_MODEL)[fault]
    if has_model and remedies.shorter_steps and fault in ErrorCode.DYNAMICS | ErrorCode.ANALYSIS:
        text += " If the steps are too long, raise `substeps`, or use `RK4`."
    if remedies.max_failed and fault in ErrorCode.DYNAMICS | ErrorCode.OBSERVATION:
        text += " If only a few members fail, raise the filter's `max_failed`."
    return text


def explain(status: Status, time_of_row: TimeOfRow, remedies: Remedies = Remedies()) -> str:
    row, faults = int(status.row), int(status.fault)
    cause = _cause(ErrorCode(faults & -faults), time_of_row is not None, remedies)
    when = "" if time_of_row is None else f" at time {time_of_row(row)} (row {row})"
    return " ".join(
        [f"The run broke down{when}: {cause}"]
        + [f"Before that: {sentence}" for sentence in warnings_of(status.doubts)]
    )


def raise_on_fault(
    result: Tree, status: Status, time_of_row: TimeOfRow, remedies: Remedies = Remedies()
) -> Tree:
    """Raise now, or, inside a JAX transformation, when the result is computed."""
    if not is_traced(status.fault):
        if np.asarray(status.fault):
            raise BreakdownError(explain(status, time_of_row, remedies))
        return result
    has_model = time_of_row is not None
    advice = "Run it outside jit or vmap to see the time, or pass" if has_model else "Or pass"
    messages = [
        f"The run broke down: {_cause(fault, has_model, remedies)} {advice} `throw=False` and read "
        "`ok`."
        for fault in ErrorCode
    ]
    cause = jnp.argmax(jnp.stack([status.fault & int(fault) != 0 for fault in ErrorCode]))
    check = functools.partial(eqx.branched_error_if, msgs=messages)
    return on_each_shard(check, result, status.fault != 0, cause)
