"""What the exact filters share: their arguments, their rows and their result."""

from collections.abc import Callable
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ...base.errors import Code, ErrorCode, Status, combined, flag_unless, raise_on_fault
from ...base.parts import hide_array
from ...base.results import Report
from ...base.types import AnyArray, Numbers, PyTree, Scalar, Tree, Vector
from ...filters.enkf import EnKF
from ...filters.stages import Row
from ...models.model import Model
from ...records.dates import TimeUnit
from ...records.observations import shaped
from ...records.series import Export, Series
from ...records.tables.held import refuse_own_times
from ...records.tables.reports import Reports
from ...records.times import Interval
from ..problem import FilterProblem, read_problem, remedies_for
from ..results import Run, _table, _with_moments


class ExactRun(Series):
    """The result of `kalman_filter` or `grid_filter`.

    Attributes:
        mean: The state's form, after an axis for the times: `(len(times), d)` for a vector.
        variance: The same.
        log_likelihood: Of the whole record.
        density: From `grid_filter`, the density at each time and node: `(len(times), nodes)`, or
            with an axis for each of two variables.
    """

    kind, adjective = "exact run", "exact"

    mean: PyTree
    variance: PyTree
    ok: AnyArray
    times: AnyArray
    dates: np.ndarray | None = eqx.field(converter=hide_array)
    log_likelihood: AnyArray
    density: AnyArray | None = eqx.field(default=None, kw_only=True)

    plot = Run.plot
    """Draw the estimate, with the arguments of `Run.plot`."""

    def report(self) -> Report:
        likelihood = f"Log-likelihood: {np.ravel(self.log_likelihood)[0]:.7g}"
        return [*_table(cast(Run, self)), likelihood, *self._warned()]

    def _export(self) -> Export:
        export = _with_moments(super()._export(), cast(Run, self))
        export.add("log_likelihood", (), self.log_likelihood)
        export.add_tree("density", ("time",), self.density)
        return export


class Filtered(NamedTuple):
    """Of one row, or a stack of these."""

    mean: Vector
    variance: Vector
    log_likelihood: Scalar
    density: AnyArray | None = None


def read_exact(
    model: Model,
    times: Numbers | Reports,
    observations: Numbers | None,
    time_unit: TimeUnit | None,
    inputs: PyTree,
) -> FilterProblem:
    """Read as for `assimilate`, with a filter that is never run."""
    problem = read_problem(model, EnKF(2), times, observations, time_unit, inputs=inputs)
    refuse_own_times(problem.intervals.inputs, "an exact filter keeps only the present state")
    if problem.record is not None and problem.record.ndim == 3:
        raise ValueError(
            "`observations` stack several records, and an exact filter takes one. Loop over them, "
            "or use `jax.vmap`."
        )
    return problem


def scan_exact(
    step: Callable[[Tree, Row], tuple[Tree, Filtered, Code]],
    start: Tree,
    intervals: Interval,
    record: AnyArray,
    size: int,
) -> tuple[Tree, Filtered, Status]:
    def body(before: tuple[Tree, Status], row: Row) -> tuple[tuple[Tree, Status], Filtered]:
        belief, filtered, code = step(before[0], row)
        code = combined(
            code,
            flag_unless((row.number == 0) | (row.interval.length > 0), ErrorCode.TIMES),
            flag_unless(~jnp.isinf(row.values).any(), ErrorCode.DATA),
        )
        return (belief, before[1].after(code)), filtered

    count = len(intervals.end)
    values = cast(Array, shaped("observations", record, count, size))
    rows = Row(intervals, values, jnp.arange(count))
    first = start, Status.fresh(combined())
    (last, status), filtered = lax.scan(jax.checkpoint(body, prevent_cse=False), first, rows)
    return last, filtered._replace(log_likelihood=filtered.log_likelihood.sum()), status


def exact_run(
    problem: FilterProblem, filtered: Filtered, status: Status, cautions: tuple[str, ...] = ()
) -> ExactRun:
    timeline, layout = problem.timeline, problem.layout
    remedies = remedies_for(problem.model)._replace(record=problem.record)
    filtered = raise_on_fault(filtered, status, timeline.label, remedies)
    return ExactRun(
        layout.unflatten(filtered.mean), layout.unflatten_variances(filtered.variance), status.ok,
        timeline.intervals.end, timeline.labels, filtered.log_likelihood, density=filtered.density,
        layout=layout, doubts=status.doubts, cautions=(*problem.cautions, *cautions),
    )  # fmt: skip
