"""Filter a record."""

from ..base.parts import assembled
from ..base.storage import PathLike
from ..base.types import Numbers, PyTree, UserFunction
from ..filters.enkf import Filter
from ..models.model import Model
from ..numerics.draws import Key
from ..records.dates import TimeUnit
from ..replicates.meshes import on_any_mesh
from .filtering.keeping import Keeper
from .filtering.launch import filter_record
from .problem import Execution, read_problem
from .results import Run
from .state import FilterState


@on_any_mesh
def assimilate(
    model: Model,
    filter: Filter,
    times: Numbers,
    observations: Numbers,
    *,
    key: Key,
    inputs: PyTree = None,
    replicates: int | None = None,
    start: FilterState | None = None,
    save: UserFunction | None = None,
    throw: bool = True,
    time_unit: TimeUnit | None = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
    checkpoint: PathLike | None = None,
) -> Run:
    """Estimate the state at each time from the observations up to that time.

    Args:
        model: The model. Its prior holds at `times[0]`.
        filter: An `EnKF`, its `.limit()`, or an `IEnKS`.
        times: Strictly increasing numbers or dates.
        observations: A record `(len(times), p)`, with NaN for what was not observed: a list, an
            array, or a pandas or xarray object. Replicates may each have their own, stacked.
        key: A JAX key.
        inputs: A pytree, frame or `Dataset` with a row for each time. Each of the model's
            functions that has a parameter named `inputs` gets a row of it.
        replicates: How many runs with independent noise to stack, or `None` for one.
        start: An earlier run's `.state`, to go on to later `times`. With the same key, the two
            runs together equal an unbroken one.
        save: A function of `(t, ensemble)`, whose values are stacked in `.saved`.
        throw: Whether a single run that breaks down raises, rather than setting `ok`.
        time_unit: With dates, the length of one unit of the model's time, such as `"day"`.
        chunk_size: How many replicates make one piece of work. It changes no result.
        progress: Whether to show a bar. By default, only to a person who is waiting.
        checkpoint: A folder for finished work, from which the same call resumes.

    Raises:
        BreakdownError: If a single run gives NaN or infinity, naming the time and the cause.
    """
    if save is not None and not callable(save):
        raise TypeError("`save` must be a function of (t, ensemble), or None.")
    problem = read_problem(model, filter, times, observations, time_unit, start, inputs)
    execution = Execution(key, replicates, throw, chunk_size, progress, checkpoint)
    return filter_record(problem, assembled(Keeper, save=save), execution, Run)
