"""A model as the kernels run it: on ensembles of flat states, a row at a time."""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from ..base.faults import Code, combined
from ..base.types import Flag, Index, PyTree, Scalar
from ..numerics.draws import Noise
from ..numerics.ensembles import Members
from ..records.containers import with_labels
from ..records.times import Interval
from .bounds import Count, read_bounds
from .calling.functions import Context, FlatFunction
from .dynamics.interface import AddNoise, add_samples
from .dynamics.repetition import repeat
from .model import Model
from .observations import Predicted


class Moved(NamedTuple):
    """An ensemble at the end of a row.

    Attributes:
        gathered: For increments over several steps, `g` averaged over them.
        clipped: How many values met a bound, if there are any.
    """

    ensemble: Members
    gathered: Predicted | None
    clipped: Count | None
    code: Code


class FlatModel:
    """Built inside a trace, before the scan, so that constant covariances are factored once.

    With `early`, increments read `g` at each step's start, as an Itô integral does.
    """

    def __init__(
        self,
        model: Model,
        context: Context = Context(),
        add_noise: AddNoise = add_samples,
        *,
        early: bool = False,
    ) -> None:
        self._model, self._longest, layout = model, context.longest, model.layout
        self.early = early and model.is_continuous
        self.bounds = read_bounds(with_labels(model, "bounds"), layout)
        self.stepper = model.dynamics.stepper(layout, context, add_noise)
        self._g = observation_function(model, context)
        (self.size,) = self._g.shape

    def clip(self, ensemble: Members) -> tuple[Members, Count | None]:
        return (ensemble, None) if self.bounds is None else self.bounds.clip(ensemble)

    def observe(self, time: Scalar, ensemble: Members, inputs: PyTree) -> Predicted:
        return self._g.each((time,), inputs, ensemble)

    def predict(self, before: Members, moved: Moved, interval: Interval) -> Predicted:
        """The row's `g` for each member."""
        if moved.gathered is not None:
            return moved.gathered
        time, seen = (interval.start, before) if self.early else (interval.end, moved.ensemble)
        return self.observe(time, seen, interval.inputs)

    def doubts(self, ensemble: Members, interval: Interval) -> Code:
        """What is doubtful in `g` at this row."""
        return self._g.doubts(interval.length, (interval.end,), interval.inputs, ensemble)

    def advance(self, ensemble: Members, interval: Interval, noise: Noise, stay: Flag) -> Moved:
        """With `stay` it holds at the row's time already, so the dynamics see no empty interval."""
        count, misfit = interval.substeps, combined()
        if count is None:
            count, misfit = self._model.dynamics.count(interval.length)
        gathers = self._model.is_continuous and not (isinstance(count, int) and count == 1)
        nothing = jnp.zeros((len(ensemble), self.size)) if gathers else None

        def rest() -> Moved:
            inside, clipped = self.clip(ensemble)
            return Moved(inside, nothing, clipped, combined())

        def go() -> Moved:
            taken = jnp.asarray(count, float) * noise.draws.row.astype(float)
            doubts = self.stepper.review(ensemble, _part(interval, 0, count), taken)
            start = Moved(ensemble, nothing, self.bounds and jnp.int32(0), combined(misfit, doubts))
            step = functools.partial(self._step, interval, noise, count)
            return repeat(step, start, count, self._most_steps())

        return go() if stay is False else lax.cond(stay, rest, go)

    def _most_steps(self) -> int | None:
        dynamics = self._model.dynamics
        if self._longest is None or dynamics.step_length is None:
            return None
        return max(
            math.ceil(self._longest / dynamics.step_length), getattr(dynamics, "substeps", 1)
        )

    def _step(
        self, interval: Interval, noise: Noise, count: Index, before: Moved, number: Index
    ) -> Moved:
        part = _part(interval, number, count)
        ensemble, code = self.stepper.step(before.ensemble, part, noise, number)
        ensemble, clipped = self.clip(ensemble)
        after = Moved(ensemble, None, before.clipped, combined(before.code, code))
        if clipped is not None and before.clipped is not None:
            after = after._replace(clipped=clipped + before.clipped)
        if before.gathered is None:
            return after
        share = self.predict(before.ensemble, after, part) / jnp.asarray(count, float)
        return after._replace(gathered=before.gathered + share)


def _part(interval: Interval, number: Index, count: Index) -> Interval:
    """One of `count` equal parts."""
    if isinstance(count, int) and count == 1:
        return interval
    length = interval.length / jnp.asarray(count, float)
    start = interval.start + jnp.asarray(number, float) * length
    end = jnp.where(number == count - 1, interval.end, start + length)
    return interval._replace(start=start, end=end, length=length)


def observation_function(model: Model, context: Context) -> FlatFunction:
    return model.observation.on_flat(model.layout, context)
