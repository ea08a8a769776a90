"""Run on past the end of the data."""

from typing import NamedTuple

import numpy as np

from ..base.storage import PathLike
from ..base.types import AnyArray, Numbers, PyTree, UserFunction
from ..filters.enkf import Filter
from ..models.model import Model
from ..numerics.draws import Key
from ..records.datasets import Export
from ..records.dates import TimeUnit
from ..replicates.meshes import on_any_mesh
from .filtering.keeping import Keeper
from .filtering.launch import filter_record
from .problem import NOTHING, Execution, read_problem
from .results import Run
from .state import FilterState


class Prediction(NamedTuple):
    """What would be observed at each time, noise included. Both are `(len(times), p)`."""

    mean: AnyArray
    variance: AnyArray


class Outlook(Run):
    """The result of `forecast`: a `Run` with no data, and what it expects to be observed."""

    kind, adjective = "forecast", "forecast"

    @property
    def predicted(self) -> Prediction:
        """The observations' `.mean` and `.variance`, their noise included."""
        return Prediction(self.notes["predicted"], self.diagnostics.innovation_variance)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Each reason not to take these numbers at face value."""
        mean, variance = self.predicted  # an infinite variance is a weight of zero
        unknown = (~np.isfinite(mean) | np.isnan(variance)) & np.asarray(self.ok)[..., None, None]
        sentence = (
            "Some of `predicted` are NaN, since `g` or the observation's `cov` is not finite "
            "there. Check the `inputs` that they read."
        )
        return (*super().warnings, *[sentence] * bool(unknown.any()))

    def _add_fit(self, export: Export) -> None:
        """A forecast has no data to fit."""

    def _export(self) -> Export:
        export = super()._export()
        for name, values in self.predicted._asdict().items():
            export.add(f"predicted_{name}", ("time", "observed"), values)
        return export


@on_any_mesh
def forecast(
    model: Model,
    filter: Filter,
    times: Numbers,
    *,
    start: FilterState | None,
    key: Key,
    inputs: PyTree = None,
    replicates: int | None = None,
    save: UserFunction | None = None,
    throw: bool = True,
    time_unit: TimeUnit | None = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
    checkpoint: PathLike | None = None,
) -> Outlook:
    """Carry an ensemble through later times at which nothing is observed.

    Args:
        start: An earlier run's `.state`, or `None` for the prior.
        times: Later than `start`. Dates take its `time_unit`.

    The other arguments are those of `assimilate`, which gives the same for a record of NaN.
    """
    problem = read_problem(model, filter, times, NOTHING, time_unit, start, inputs)
    execution = Execution(key, replicates, throw, chunk_size, progress, checkpoint)
    return filter_record(problem, Keeper(save, predictions=True), execution, Outlook)
