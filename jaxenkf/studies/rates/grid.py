"""The steps of a coupled study, as whole numbers of reference steps."""

import dataclasses
import math

import numpy as np
from jaxtyping import Bool

from ...base.checks import check_scalar, host_floats
from ...base.types import Numbers

MOST_STEPS = 2**31


@dataclasses.dataclass(frozen=True)
class Grid:
    """`count` reference steps reach the horizon, and `ratios[i]` of them make step `i`."""

    horizon: float
    count: int
    ratios: tuple[int, ...]

    @property
    def reference_step(self) -> float:
        return self.horizon / self.count

    @property
    def block(self) -> int:
        """How many reference steps pass before any discrete filter can be due."""
        return math.gcd(*self.ratios)

    @property
    def steps(self) -> np.ndarray:
        return self.reference_step * np.array(self.ratios)


def on_own_grid(ratios: Numbers, count: int, stride: int = 1) -> Bool[np.ndarray, "times levels"]:
    """Which of every `stride`-th reference time are a level's own."""
    return np.arange(0, count + 1, stride)[:, None] % np.asarray(ratios)[None] == 0


def _whole(ratio: float) -> int | None:
    nearest = round(ratio)
    is_whole = nearest >= 1 and abs(ratio - nearest) <= min(2e-7 * nearest, 1e-3)
    return nearest if is_whole else None


def _nearby(length: float, step: float) -> str:
    counts = {max(1, math.floor(length / step)), math.ceil(length / step)}
    return " or ".join(f"{length / n:.12g} ({length:g}/{n})" for n in sorted(counts))


def _check_few_enough(name: str, horizon: float, step: float) -> None:
    if horizon >= step * MOST_STEPS:
        raise ValueError(
            f"With a step of {step:g} in `{name}` and a `horizon` of {horizon:g}, a study has "
            "too many steps to fit in memory. Raise the step, or shorten the `horizon`."
        )


def _counts(horizon: float, steps: Numbers) -> list[int]:
    """How many of each step reach the horizon."""
    check_scalar("horizon", horizon)
    horizon, values = float(horizon), host_floats("steps", steps)
    if values.ndim != 1 or not values.size or not np.all(np.isfinite(values) & (values > 0)):
        raise ValueError(f"`steps` must be a list of positive numbers, not {steps!r}.")
    _check_few_enough("steps", horizon, float(values.min()))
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
    return counts


def fitting_reference(horizon: float, steps: Numbers) -> float:
    """The longest reference step that divides all steps and is 16 times finer than the finest."""
    counts = _counts(horizon, steps)
    if (common := math.lcm(*counts)) >= MOST_STEPS:
        raise ValueError(
            "Only a reference step too fine to fit in memory divides all of `steps`. Choose steps "
            "that divide one another, such as halvings."
        )
    return horizon / (common * math.ceil(16 * max(counts) / common))


def read_grid(horizon: float, steps: Numbers, reference_step: float) -> Grid:
    counts = _counts(horizon, steps)
    check_scalar("reference_step", reference_step)
    horizon, reference_step = float(horizon), float(reference_step)
    _check_few_enough("reference_step", horizon, reference_step)
    total = _whole(horizon / reference_step)
    if total is None or total % math.lcm(*counts) or total == max(counts):
        fitting = fitting_reference(horizon, steps)
        raise ValueError(
            f"`reference_step` is {reference_step:g}, but each of `steps` must be two or more "
            f"whole reference steps. One that fits is {fitting:.12g} "
            f"({horizon:g}/{horizon / fitting:.0f})."
        )
    return Grid(horizon, total, tuple(total // count for count in counts))
