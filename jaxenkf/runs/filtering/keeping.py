"""What a run keeps of each row, and the `Run` that is made of it."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ...base.faults import Status
from ...base.parts import assembled, hide_function, is_traced
from ...base.types import AnyArray, PyTree, Scalar, State
from ...filters.cycle import Cycle
from ...filters.stages import Diagnostics, Notes, Row, Step
from ...models.calling.signatures import call
from ...numerics.ensembles import Members
from ...records.layout import Layout
from ..driver import Carry
from ..results import Run
from ..state import FilterState

Made = TypeVar("Made", bound=Run)


class Kept(NamedTuple):
    """Of one row, or a stack of these. States are flat, but for what the user's `save` made."""

    mean: AnyArray
    variance: AnyArray
    diagnostics: Diagnostics
    notes: Notes
    saved: PyTree


class Keeper(eqx.Module):
    """What a run keeps of each row. A smoother is one that keeps ensembles.

    Attributes:
        save: The user's function of `(t, ensemble)`.
        predictions: Whether to keep each row's mean prediction, as the note `"predicted"`.
    """

    save: PyTree = eqx.field(default=None, converter=hide_function)
    predictions: bool = eqx.field(default=False, static=True)

    def past(self, ensemble: Members) -> AnyArray | None:
        """The first `Carry.past`."""
        return None

    def saved(self, layout: Layout, time: Scalar, inputs: PyTree, ensemble: Members) -> PyTree:
        """`Kept.saved`, or arrays that are as large."""
        if self.save is None:
            return None
        save = self.save if callable(self.save) else self.save.value
        return call("save", save, time, layout.unflatten(ensemble), inputs=inputs)

    def keep(self, cycle: Cycle, carry: Carry, row: Row, step: Step) -> tuple[Carry, Kept]:
        layout, interval = cycle.model.layout, row.interval
        saved = self.saved(layout, interval.end, interval.inputs, step.ensemble)
        notes = step.notes | ({"predicted": step.weighed.expected} if self.predictions else {})
        return carry, Kept(step.mean, step.variance, step.diagnostics, notes, saved)


def _in_form(unflatten: Callable[[AnyArray], State], layout: Layout, rows: AnyArray) -> State:
    """By way of the host, since JAX would compile each reshape anew for each length of record."""
    if layout.is_flat or is_traced(rows) or isinstance(rows, np.ndarray):
        return unflatten(rows)
    arrays, rest = eqx.partition(unflatten(np.asarray(rows)), eqx.is_array)
    return eqx.combine(jax.device_put(arrays), rest)


def run_of(
    layout: Layout,
    kept: Kept,
    status: Status,
    state: FilterState,
    times: AnyArray,
    kind: type[Made] = Run,
    **more: PyTree,
) -> Made:
    """`more` are the other fields of a `Run`. Its `log_likelihood` is summed here if not given."""
    if "log_likelihood" not in more:
        more["log_likelihood"] = jnp.sum(kept.diagnostics.log_likelihood, axis=-1)
    return assembled(
        kind,
        mean=_in_form(layout.unflatten, layout, kept.mean),
        variance=_in_form(layout.unflatten_variances, layout, kept.variance),
        ok=status.ok,
        doubts=status.doubts,
        times=times,
        layout=layout,
        diagnostics=kept.diagnostics,
        notes=kept.notes,
        saved=kept.saved,
        state=state,
        **more,
    )
