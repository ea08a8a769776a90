"""Accuracies that cannot be had, and those that would take long."""

import math
import warnings

import jax
import numpy as np

from ....base.results import StudyWarning
from ....replicates.watch import is_external
from .plan import MOST_STEP_SHARE, Survey, allocate
from .sampler import TIMING, Sampler

_ROUNDING_SHARE = 0.5  # of the RMSE
_MARGIN = 1.2  # on a best that was itself estimated, so that asking for it succeeds
_WORTH_TIMING = 10**9  # member-steps, times the dimension
_PATIENCE = 600.0  # seconds
_UNITS = (("years", 31_557_600), ("days", 86_400), ("hours", 3600), ("minutes", 60))


def _rounded_up(value: float) -> str:
    unit = 10.0 ** (math.floor(math.log10(value)) - 1)
    return f"{math.ceil(value / unit) * unit:.2g}"


def duration(seconds: float) -> str:
    name, length = next((unit for unit in _UNITS if seconds >= 2 * unit[1]), _UNITS[-1])
    return f"{float(f'{seconds / length:.2g}'):,.0f} {name}"


class Limits:
    """Judges the wanted `rmse` each time that the pilot has learnt more."""

    def __init__(self, sampler: Sampler, rmse: float) -> None:
        self._sampler, self._rmse = sampler, rmse
        self._announced = _PATIENCE / 4

    def check(self, survey: Survey, magnitude: float, *, final: bool) -> None:
        """Refuse or announce. The record's own step is blamed only once it has been measured."""
        ladder, precision = self._sampler.ladder, jax.dtypes.canonicalize_dtype(float)
        whole = survey.extended(ladder.deepest)
        levels = range(whole.lowest, whole.finest + 1)
        by_step = np.array([whole.step_bias(level) for level in levels]) / MOST_STEP_SHARE
        # Each step rounds by about eps / 4, and these errors add up like a random walk.
        roundings = 4 + np.sqrt(whole.work[whole.lowest :]) / 4
        by_rounding = np.finfo(precision).eps * magnitude * roundings / _ROUNDING_SHARE
        best = np.maximum(by_step, by_rounding).min()
        if self._rmse >= best:
            self._announce(whole)
        elif best > by_step[-1]:
            remedy = "Subtract a constant from the state"
            remedy += ', use float64 (jax.config.update("jax_enable_x64", True))' * (
                precision != np.float64
            )
            raise self._refusal(f"rounding in {precision}", best, remedy)
        elif not self._sampler.problem.model.is_continuous:
            raise self._refusal("the most substeps that can be counted", best, "Use `RK4`")
        elif final:
            cause = f"the record's own step of {ladder.step(ladder.deepest):.3g}"
            raise self._refusal(cause, best, "Give a record on finer `times`")

    def _refusal(self, cause: str, best: float, remedy: str) -> ValueError:
        return ValueError(
            f"`rmse` is {self._rmse:g}, but the best that can be had with {cause} is about "
            f"{_rounded_up(_MARGIN * best)}. {remedy}, or ask for that."
        )

    def _announce(self, survey: Survey) -> None:
        sampler = self._sampler
        cost = allocate(survey, self._rmse, sampler.cost).cost
        model = sampler.problem.model
        if cost * model.dimension > _WORTH_TIMING and not (sampler.is_timed or is_external(model)):
            self._time(survey)
        if (seconds := cost * sampler.pace) > 4 * self._announced:
            self._announced = seconds
            warnings.warn(
                f"An `rmse` of {self._rmse:g} will take about {duration(seconds)} here, for "
                f"{cost:.2g} member-steps. Twice that `rmse` takes a quarter of the time. With "
                "`checkpoint=`, a run that is stopped can resume.",
                StudyWarning,
                stacklevel=5,
            )

    def _time(self, survey: Survey) -> None:
        """The pilot's batches are too short to time. Every process runs this one alike."""
        level = survey.lowest
        each = survey.work[level] * survey.members * self._sampler.problem.model.dimension
        count = int(np.clip(_WORTH_TIMING / 100 / each, 2, 2**16))
        self._sampler.level(TIMING, level, False, survey.members, count)
