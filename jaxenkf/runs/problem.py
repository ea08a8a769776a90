"""The arguments that the public calls share, read and checked once."""

import dataclasses
from collections.abc import Callable

import numpy as np

from ..base.checks import check_type
from ..base.errors import Remedies, Status, raise_on_fault
from ..base.parts import is_traced
from ..base.storage import PathLike
from ..base.types import AnyArray, Numbers, PyTree, Tree
from ..execution.blocks import Outcome
from ..execution.callbacks import monitoring
from ..execution.checkpoint import open_checkpoint
from ..execution.replicates import Batch, run_one_or_many, run_replicates
from ..filters.cycle import FilterSetup, setup_of
from ..filters.enkf import Filter
from ..filters.gauss_newton import Window
from ..models.model import Model, check_model, driving, going_on, readers_of
from ..models.priors import lost_digits
from ..models.sde import SDE
from ..numerics.draws import Key
from ..records.dates import TimeUnit
from ..records.layout import Layout
from ..records.observations import check_aligned, read_observations
from ..records.times import Timeline, read_times, with_inputs
from .results import FilterState

NOTHING = object()
"""In the place of `observations`, for a forecast."""


@dataclasses.dataclass(frozen=True)
class FilterProblem:
    """A model, a filter and a record that fit together.

    Attributes:
        record: `None` if nothing is observed.
        names: The labels of the record's columns, if it has any.
        cautions: What is doubtful in how they were lined up.
        start: The state to go on from, with its memory in the form that these rows need.
    """

    setting: FilterSetup
    layout: Layout
    timeline: Timeline
    record: AnyArray | None
    names: np.ndarray | None
    cautions: tuple[str, ...] = ()
    start: FilterState | None = None

    def handed_on(self, memory: PyTree) -> PyTree:
        """The filter's memory after the last row, as a `FilterState` keeps it."""
        if not isinstance(memory, Window):
            return memory
        return memory.with_known_lengths(_window(self.start), self.timeline.intervals.length)


def _window(start: FilterState | None) -> Window | None:
    return start.memory if start is not None and isinstance(start.memory, Window) else None


def read_problem(
    model: Model,
    filter: Filter,
    times: Numbers,
    observations: Numbers,
    time_unit: TimeUnit | None,
    start: FilterState | None = None,
    inputs: PyTree = None,
    *,
    differentiated: bool | None = None,
) -> FilterProblem:
    check_type("model", model, Model, "Model(dynamics, observation, prior)")
    if start is not None:
        check_type("start", start, FilterState, "the `.state` of an earlier run")
    after, layout = start and start.moment, model.layout
    timeline = read_times(times, time_unit, after, at_prior=start is not None and start.rows == 0)
    record, names, cautions, observed = None, start and start.names, (), np.zeros((0, 0), bool)
    if observations is not NOTHING:
        record, names, cautions = read_observations(
            "observations", observations, timeline.axis, names, layout.names
        )
        observed = _observed(record, timeline.axis.count)
        if model.is_continuous and start is None:
            check_aligned(record, timeline.axis.count)
    if inputs is not None:
        timeline = with_inputs(timeline, inputs, after, readers_of(model, names))
    intervals, window = timeline.intervals, _window(start)
    if start is not None and window is not None:
        window, intervals = window.joining(intervals, driving(model, intervals.inputs))
        start = dataclasses.replace(start, memory=window)
        timeline = dataclasses.replace(timeline, intervals=intervals)
    check_model("model", model, intervals, observed)
    observed = None if record is None else observed
    setting = setup_of(
        model, filter, intervals, observed, differentiated=differentiated, names=names
    )
    if start is not None:
        context = going_on(setting.context, intervals, window and window.lengths)
        if context is not setting.context:
            setting = dataclasses.replace(setting, context=context)
    cautions += timeline.cautions + lost_digits(model.prior, start and start.ensemble)
    return FilterProblem(setting, layout, timeline, record, names, cautions, start)


def _observed(record: AnyArray, rows: int) -> np.ndarray | None:
    """Which values some replicate has, `(rows, p)`, if the record is known and that long."""
    if is_traced(record) or record.ndim not in (1, 2, 3):
        return None
    present = ~np.isnan(np.asarray(record))
    present = np.sum(present, axis=0) > 0 if record.ndim == 3 else present.reshape(len(record), -1)
    return present if len(present) == rows else None


@dataclasses.dataclass(frozen=True)
class Execution:
    """How a call is to be run. Of these, only the key and the count can change its result."""

    key: Key
    replicates: int | None = None
    throw: bool = True
    chunk_size: int | None = None
    progress: bool | None = None
    checkpoint: PathLike | None = None

    def check_stacked(self, name: str, array: AnyArray | None) -> None:
        if array is not None and array.ndim == 3 and len(array) != self.replicates:
            raise ValueError(
                f"`{name}` has shape {array.shape}, which stacks {len(array)} replicates, but "
                f"`replicates` is {self.replicates}. Pass `replicates={len(array)}`, or only one "
                "of them."
            )

    def run(
        self,
        function: Callable[..., Outcome],
        *arguments: PyTree,
        described: Callable[[], dict[str, PyTree]] = dict,
    ) -> PyTree:
        """What is kept of `function(*arguments, draws, index)`, for one run or for many.

        `described` gives the settings by name, for a checkpoint's refusal.
        """
        if self.checkpoint is None:
            return run_one_or_many(
                function, arguments, self.key, self.replicates, self.chunk_size, self.progress
            )
        if self.replicates is None:
            raise ValueError(
                "A single run's `checkpoint` needs the host, and takes no `chunk_size`. Make this "
                "call outside jit, vmap and grad, or leave it out."
            )
        folder = open_checkpoint(self.checkpoint, "run", self.key, **described())
        batch = Batch(self.replicates, self.chunk_size, self.progress, folder)
        return run_replicates(function, arguments, self.key, batch).kept

    def watch(
        self,
        model: Model,
        timeline: Timeline,
        work: Callable[[], tuple[Tree, Status]],
        *,
        can_redraw: bool = True,
    ) -> tuple[Tree, Status, tuple[str, ...]]:
        """Do the work, and raise if a single run broke down. Simulators may have warnings.

        `can_redraw` is false if the call has no `max_failed` to offer as a remedy.
        """
        with monitoring(model) as watch:
            results, status = work()
            sentences = watch.warnings(results)
            if self.throw and self.replicates is None:
                status = status.on_host()
                remedies = Remedies(isinstance(model.dynamics, SDE), can_redraw)
                results = raise_on_fault(results, status, timeline.label, remedies)
        return results, status, sentences
