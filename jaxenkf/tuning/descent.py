"""Fit leaves of a model or a filter by their gradient."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax

from ..base.checks import check_count
from ..base.parts import is_number
from ..base.traces import under_transformation
from ..base.types import Numbers, PyTree
from ..filters.enkf import Filter
from ..models.model import Model
from ..numerics.draws import Key
from ..records.dates import TimeUnit
from ..replicates.progress import progress_bar
from ..runs.assimilation import assimilate
from ..runs.results import Run
from .fit import Fit
from .losses import LossLike, NegativeLogLikelihood
from .objective import Objective
from .review import Review
from .search.automatic import automatic
from .search.ending import Ending
from .search.stepwise import default_optimizer, stepwise
from .search.surface import Surface, Trail
from .selection import Where

_STEPS = 100  # of an optimizer that is given without `steps`
_STRESS = 0.2


def _fit(surface: Surface, trail: Trail, ending: Ending, run: Callable[..., Run]) -> Fit:
    task, values = surface.objective.task, surface.values(ending.point.position)
    fitted = task.with_values(
        {
            name: float(values[name]) if is_number(start) else jnp.asarray(values[name])
            for name, start in task.starts.items()
        }
    )
    history = jax.tree.map(lambda *column: np.array(column), *trail.values)
    review = Review(surface, ending, functools.partial(run, *fitted))
    return Fit(
        *fitted, np.array(trail.losses), np.array(trail.rejected), history, task.loss.name,
        ending.step, ending.shortfall is None, review,
    )  # fmt: skip


def tune(
    model: Model,
    filter: Filter,
    times: Numbers,
    observations: Numbers,
    *,
    where: Where,
    key: Key,
    loss: LossLike = NegativeLogLikelihood(),
    optimizer: optax.GradientTransformation | None = None,
    steps: int | None = None,
    window: int | None = None,
    draws: int = 1,
    stress: float | None = None,
    inputs: PyTree = None,
    time_unit: TimeUnit | None = None,
    progress: bool | None = None,
) -> Fit:
    """Fit the leaves that `where` names, until the search has converged or can say why not.

    A smooth loss gets a quasi-Newton method on its exact gradient. A rough one, as under chaos, and
    a stressed one get Adam with fresh noise at each step, and the mean of its last steps. Variances
    and widths stay positive, covariance matrices definite and relaxations in range.

    With `steps` or `optimizer`, it takes just those steps, with the same noise at each, and returns
    the best point seen.

    Args:
        model: The model, with starting values.
        filter: The filter, with starting values.
        times: Strictly increasing numbers or dates.
        observations: A record, or several stacked as `(records, len(times), p)`.
        where: A function of `(model, filter)` that returns leaves, or modules that hold them.
        key: A JAX key.
        loss: `NegativeLogLikelihood()`, `RMSE(truth)`, `CRPS(truth)`, or a function of
            `(run, model, filter)`. It is averaged over records and draws.
        optimizer: Any Optax optimizer. It moves offsets, in which 0.1 is a change of about a tenth.
            With `steps` alone, Adam with a rate that falls from 0.15.
        steps: How many steps to take; with `optimizer` alone, 100. Each runs over all records.
        window: How many rows a gradient may cross, except in the quasi-Newton method. By default
            40, or a twentieth of a long record of increments.
        draws: How many runs with independent noise to average for each record.
        stress: The variance of noise that is added to the record unknown to the filter, as a share
            of the observation's own. It keeps a fitted filter away from where it loses the truth,
            but biases a fitted noise level. By default 0.2 if only the filter's leaves are fitted
            and neither `steps` nor `optimizer` is given, and otherwise 0.
        inputs: A pytree, frame or `Dataset` with a row for each time, as for `assimilate`.
        time_unit: With dates, the length of one unit of the model's time.
        progress: Whether to show a bar. By default, only to a person who is waiting.

    Raises:
        BreakdownError: If the filter diverges at the start. The default search first tries less
            inflation and a narrower taper, if those are being fitted.
    """
    if under_transformation():
        raise ValueError("`tune` loops on the host. Inside jit, vmap or grad, use `Objective`.")
    is_automatic = steps is None and optimizer is None
    steps = _STEPS if steps is None else steps
    check_count("steps", steps)
    optimizer = default_optimizer(steps) if optimizer is None else optimizer
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError("`optimizer` must be an Optax optimizer, such as optax.adam(0.05).")
    objective = Objective(
        model, filter, times, observations, where=where, key=key, loss=loss, window=window,
        draws=draws, stress=0.0 if stress is None else stress, inputs=inputs, time_unit=time_unit,
    )  # fmt: skip
    if is_automatic and stress is None and not any(x.is_models for x in objective.leaves):
        objective = objective.under_stress(_STRESS)
    surface = Surface(objective, either=is_automatic and not objective.stress)
    with progress_bar(0 if is_automatic else steps + 1, "steps", progress) as bar:
        trail = Trail(surface, bar)
        if is_automatic:
            ending = automatic(surface, trail)
        else:
            ending = stepwise(surface, trail, optimizer, steps)
    run = functools.partial(
        assimilate, times=times, observations=observations, key=key, inputs=inputs, throw=False,
        replicates=len(objective.record) if objective.record.ndim == 3 else None,
        time_unit=time_unit, progress=False,
    )  # fmt: skip
    fit = _fit(surface, trail, ending, run)
    if is_automatic:
        fit.review.prepare()
    return fit
