"""The steps of a coupled study, as whole numbers of reference steps."""

import dataclasses
import math
from typing import Any

import numpy as np
from jaxtyping import Bool

from ..base.checks import check_scalar, host_floats


@dataclasses.dataclass(frozen=True)
class Grid:
    """`count` reference steps reach the horizon, and `ratios[i]` of them make step `i`."""

    reference_step: float
    count: int
    ratios: tuple[int, ...]

    @property
    def block(self) -> int:
        """How many reference steps pass before any discrete filter can be due."""
        return math.gcd(*self.ratios)

    @property
    def steps(self) -> np.ndarray:
        return self.reference_step * np.array(self.ratios)


def on_own_grid(ratios: Any, count: int, stride: int = 1) -> Bool[np.ndarray, "times levels"]:
    """Which of every `stride`-th reference time are a level's own."""
    return np.arange(0, count + 1, stride)[:, None] % np.asarray(ratios)[None] == 0


def _whole(ratio: float) -> int | None:
    nearest = round(ratio)
    is_whole = nearest >= 1 and abs(ratio - nearest) <= min(2e-7 * nearest, 1e-3)
    return nearest if is_whole else None


def _nearby(length: float, step: float) -> str:
    counts = {max(1, math.floor(length / step)), math.ceil(length / step)}
    return " or ".join(f"{length / n:.12g} ({length:g}/{n})" for n in sorted(counts))


def read_grid(horizon: float, steps: Any, reference_step: float) -> Grid:
    check_scalar("horizon", horizon)
    check_scalar("reference_step", reference_step)
    horizon, reference_step = float(horizon), float(reference_step)
    values = host_floats("steps", steps)
    if values.ndim != 1 or not values.size or not np.all(np.isfinite(values) & (values > 0)):
        raise ValueError(f"`steps` must be a list of positive numbers, not {steps!r}.")
    counts = []
    for step in values:
        if (count := _whole(horizon / step)) is None:
            raise ValueError(
                f"`steps` holds {step:g}, which does not divide the `horizon` {horizon:g}. Steps "
                f"that fit are {_nearby(horizon, step)}."
            )
        counts.append(count)
    if len(set(counts)) < len(counts):
        raise ValueError(f"`steps` holds a step twice: {values.tolist()}. Give each once.")
    total, common = _whole(horizon / reference_step), math.lcm(*counts)
    if total is None or total % common or total == max(counts):
        fitting = common * math.ceil(16 * max(counts) / common)
        raise ValueError(
            f"`reference_step` is {reference_step:g}, but each of `steps` must be two or more "
            f"whole reference steps. One that fits is {horizon / fitting:.12g} "
            f"({horizon:g}/{fitting})."
        )
    if total >= 2**31:
        raise ValueError(
            f"A study of {total:,} reference steps cannot fit in memory. Raise `reference_step`, "
            "or shorten the `horizon`."
        )
    return Grid(horizon / total, total, tuple(total // count for count in counts))
