"""The log-likelihood alone, as a pure function for a sampler or an optimizer."""

import jax.numpy as jnp

from .._jax.traces import under_transformation
from ..base.types import Index, Numbers, PyTree, Scalar
from ..execution.meshes import on_any_mesh
from ..execution.options import RunOptions
from ..filters.cycle import Cycle
from ..filters.enkf import Filter
from ..models.model import Model
from ..numerics.draws import Draws, Key
from ..records.dates import TimeUnit
from ..records.tables.reports import Reports
from .assimilate import filter_record
from .driver import Carry, Kept, SaveSpec
from .many.problem import read_records
from .many.records import Records
from .many.runs import Finished, in_order, run_records
from .problem import read_problem
from .results import Run


def _scored(
    cycle: Cycle, keeper: SaveSpec, draws: Draws, last: Carry, kept: Kept, length: Index
) -> Finished:
    return Finished(last.status, jnp.sum(kept.diagnostics.log_likelihood))


@on_any_mesh
def log_likelihood(
    model: Model,
    filter: Filter,
    times: Numbers | Records | Reports,
    observations: Numbers | None = None,
    *,
    key: Key,
    inputs: PyTree = None,
    time_unit: TimeUnit | None = None,
) -> Scalar:
    """The filter's estimate of the log-likelihood, as one number for a sampler or an optimizer.

    It raises nothing once traced, and calls nothing on the host. With a fixed `key` it is a
    deterministic function of the model. To see why a run broke down, call `assimilate`.

    Args:
        model: The model. Its prior holds at `times[0]`.
        filter: An `EnKF`, its `.limit()`, or an `IEnKS`.
        times: Strictly increasing numbers or dates, or `Records`.
            `Reports` may take the place of these and of `observations`.
        observations: A record `(len(times), p)`, as for `assimilate`. Leave it out with `Records`.
        key: A JAX key.
        inputs: A pytree, frame or `Dataset` with a row for each time, as for `assimilate`.
        time_unit: With dates, the length of one unit of the model's time.

    Returns:
        `assimilate`'s `log_likelihood`, summed over the records. If any breaks down it is −∞, and
        its gradient is that of the others.

    Example:
        >>> def score(noise):
        ...     dynamics, prior = jk.SDE(lambda t, x: -x, 1.0), jk.Gaussian([0.0], 1.0)
        ...     model = jk.Model(dynamics, jk.Samples(lambda t, x: x, noise), prior)
        ...     key = jax.random.key(0)
        ...     return jk.log_likelihood(model, jk.EnKF(20), [0.0, 0.5], [3.0, -3.0], key=key)
        >>> bool(jax.grad(score)(0.1) > 0)
        True
    """
    if isinstance(times, Records):
        many = read_records(
            model, filter, times, time_unit, observations=observations, inputs=inputs
        )
        parts, places, _ = run_records(many, SaveSpec(), RunOptions(key), _scored)
        status, likelihood = in_order([part[:2] for part in parts], places)
        return jnp.sum(jnp.where(status.ok, likelihood, -jnp.inf))
    problem = read_problem(model, filter, times, observations, time_unit, None, inputs)
    # As a replicate, even a single record is kept out of the gradient if it breaks down.
    count = 1 if under_transformation() else None
    if problem.record is not None and problem.record.ndim == 3:
        count = len(problem.record)
    run = filter_record(problem, SaveSpec(), RunOptions(key, count, None, False, throw=False), Run)
    return jnp.sum(jnp.where(run.ok, run.log_likelihood, -jnp.inf))
