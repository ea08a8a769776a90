"""The loss of a model and a filter, as a pure function of the leaves to fit."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..base.checks import check_count
from ..base.faults import Status
from ..base.parts import Part, is_traced
from ..filters.cycle import Cycle
from ..filters.enkf import Filter
from ..filters.localization.plan import plan_of
from ..filters.setting import Setting
from ..models.model import Model
from ..numerics.draws import Key, check_key, draws_from
from ..records.dates import TimeUnit
from ..records.times import Interval, Moment
from ..replicates.compilation import run_once
from ..runs.driver import Carry, begin, rows_of
from ..runs.filtering.keeping import Kept, run_of
from ..runs.problem import read_problem
from ..runs.results import FilterState
from . import selection
from .losses import NegativeLogLikelihood, RowLoss, UsersLoss, as_loss
from .selection import Leaf, Where
from .windows import Stretch, run_window, scan_in_pieces

Offsets = dict[str, Float[Array, "..."]]

_WINDOW = 40  # rows
_WINDOWS_OF_INCREMENTS = 20  # their rows are short steps, so a window needs many


class Objective(Part):
    """What `tune` minimizes, for a training loop of your own. Its arguments are `tune`'s.

    It is a function of offsets: one array for each leaf, which is zero at the starting value, and
    for which any value gives a valid model and filter. It passes through `jit` and `grad`.
    """

    setting: Setting
    intervals: Interval
    last: Moment
    record: Any
    loss: RowLoss | UsersLoss
    key: Key
    leaves: tuple[Leaf, ...] = eqx.field(static=True)
    window: int = eqx.field(static=True)
    draws: int = eqx.field(static=True)

    def __init__(
        self,
        model: Model,
        filter: Filter,
        times: Any,
        observations: Any,
        *,
        where: Where,
        key: Key,
        loss: Any = NegativeLogLikelihood(),
        window: int | None = None,
        draws: int = 1,
        time_unit: TimeUnit | None = None,
    ) -> None:
        problem = read_problem(model, filter, times, observations, time_unit, differentiated=True)
        check_key(key)
        check_count("draws", draws)
        self.intervals, self.last = problem.timeline.intervals, problem.timeline.last
        if window is None:
            window = max(
                _WINDOW, model.is_continuous * len(self.intervals.end) // _WINDOWS_OF_INCREMENTS
            )
        check_count("window", window, 2)
        if not is_traced(problem.record) and np.isnan(problem.record).all():
            raise ValueError("`observations` are all NaN, so there is nothing to fit to.")
        self.leaves, self.setting = selection.select(where, model, filter), problem.setting
        for leaf in self.leaves:
            if leaf.domain == "width" and leaf.limit is None:  # it may outgrow any neighbour list
                plan = plan_of(filter.localization, model.layout, self.intervals, any_width=True)
                self.setting = dataclasses.replace(self.setting, plan=plan)
        self.record, self.loss, self.key = problem.record, as_loss(loss), key
        self.window, self.draws = int(window), int(draws)

    @property
    def starts(self) -> dict[str, Any]:
        """The leaves as they were given, by name."""
        return selection.values_of(self.leaves, self.setting.model, self.setting.filter)

    @property
    def initial(self) -> Offsets:
        """The offsets of the starting values."""
        return {name: jnp.zeros(np.shape(start)) for name, start in self.starts.items()}

    def values(self, offsets: Offsets) -> dict[str, Any]:
        """The leaves at these offsets, by name."""
        return selection.moved(self.leaves, self.starts, offsets)

    def build(self, offsets: Offsets) -> tuple[Model, Filter]:
        """The model and the filter at these offsets."""
        setting = self.setting
        return selection.replaced(self.leaves, setting.model, setting.filter, self.values(offsets))

    def __call__(self, offsets: Offsets) -> Float[Array, ""]:
        """The loss, averaged over records and draws; infinite if a run breaks down."""
        return run_once(_evaluate, self, offsets, False)[0]

    def value_and_grad(self, offsets: Offsets) -> tuple[Float[Array, ""], Offsets]:
        """The loss and its gradient, which does not cross from one window into the next."""
        return self.evaluate(offsets)[:2]

    def evaluate(self, offsets: Offsets) -> tuple[Float[Array, ""], Offsets, Status]:
        return run_once(_evaluate, self, offsets, True)


class _Pass:
    """One run over one record, with one draw of the noise."""

    def __init__(self, objective: Objective, index: Array) -> None:
        self.objective, self.draws = objective, draws_from(objective.key).replicate(index)
        cycle, which = Cycle(objective.setting), index // objective.draws
        rows, size = (
            rows_of(cycle, objective.intervals, objective.record, which),
            cycle.model.dimension,
        )
        targets = objective.loss.targets(len(rows.number), size, _records(objective))
        self.record = Stretch(rows, jax.tree.map(lambda stacked: stacked[which], targets))
        self.blank = begin(cycle, jnp.zeros((cycle.filter.members, size)), objective.intervals)

    def _window(self, offsets: Offsets, carry: Carry, window: Stretch) -> tuple[Carry, Any]:
        objective = self.objective
        cycle = Cycle(
            Setting(*objective.build(offsets), objective.setting.plan, objective.setting.context)
        )
        return run_window(cycle, self.draws, objective.loss, carry, window)

    def loss(self, offsets: Offsets) -> tuple[Array, Status]:
        objective, window = self.objective, functools.partial(self._window, offsets)
        last, (mean, variance, diagnostics, scores) = scan_in_pieces(
            window, self.blank, self.record, objective.window
        )
        if isinstance(objective.loss, RowLoss):
            return jnp.sum(scores) / objective.loss.divisor(self.record.targets), last.status
        layout, kept = objective.setting.model.layout, Kept(mean, variance, diagnostics, {}, None)
        state = FilterState(layout.unflatten(last.ensemble), len(mean), objective.last, last.memory)
        run = run_of(
            layout, kept, last.status, state, objective.intervals.end, dates=None, names=None
        )
        return objective.loss(run, *objective.build(offsets)), last.status

    def loss_and_gradient(self, offsets: Offsets) -> tuple[tuple[Array, Status], Offsets]:
        """A sum over rows is differentiated window by window, which saves a forward run."""
        loss = self.objective.loss
        if not isinstance(loss, RowLoss):
            return jax.value_and_grad(self.loss, has_aux=True)(offsets)

        def share(offsets: Offsets, carry: Carry, window: Stretch) -> tuple[Array, Carry]:
            carry, (*_, scores) = self._window(offsets, carry, window)
            return jnp.sum(scores) / divisor, carry

        def add(before: tuple[Carry, Any], window: Stretch) -> tuple[Any, None]:
            (value, carry), slope = jax.value_and_grad(share, has_aux=True)(
                offsets, before[0], window
            )
            return (carry, jax.tree.map(jnp.add, before[1], (value, slope))), None

        divisor, windows = (
            loss.divisor(self.record.targets),
            self.record.split(self.objective.window),
        )
        nothing = jax.tree.map(jnp.zeros_like, (divisor, offsets))
        last, (value, gradient) = lax.scan(add, (self.blank, nothing), windows)[0]
        return (value, last.status), gradient


def _records(objective: Objective) -> int | None:
    return len(objective.record) if objective.record.ndim == 3 else None


def _evaluate(objective: Objective, offsets: Offsets, with_gradient: bool) -> Any:
    def one(index: Array) -> Any:
        each = _Pass(objective, index)
        return each.loss_and_gradient(offsets) if with_gradient else (each.loss(offsets), None)

    indices = jnp.arange((_records(objective) or 1) * objective.draws)
    on_cpu = jax.default_backend() == "cpu"
    (losses, status), gradients = lax.map(one, indices) if on_cpu else jax.vmap(one)(indices)
    status = jax.tree.map(lambda x: x[jnp.argmax(status.fault != 0)], status)
    loss = jnp.where(status.fault == 0, jnp.mean(losses), jnp.inf)
    return loss, jax.tree.map(lambda x: jnp.mean(x, axis=0), gradients), status
