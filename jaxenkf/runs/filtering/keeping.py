"""What a run keeps of each row, and the `Run` that is made of it."""

from typing import NamedTuple

import jax.numpy as jnp

from ...base.faults import Status
from ...base.parts import hide_function
from ...base.types import AnyArray, PyTree, UserFunction
from ...filters.stages import Diagnostics, Notes, Row, Step
from ...models.calling.signatures import call
from ...records.layout import Layout
from ..results import FilterState, Run


class Kept(NamedTuple):
    """Of one row, or a stack of these. States are flat, but for what the user's `save` made."""

    mean: AnyArray
    variance: AnyArray
    diagnostics: Diagnostics
    notes: Notes
    saved: PyTree


class Keeper(NamedTuple):
    """`predictions` asks for each row's mean prediction, as the note `"predicted"`."""

    save: PyTree = None
    predictions: bool = False

    @staticmethod
    def of(save: UserFunction | None, predictions: bool = False) -> "Keeper":
        return Keeper(hide_function(save), predictions)

    def keep(self, layout: Layout, row: Row, step: Step) -> Kept:
        saved, interval = None, row.interval
        if self.save is not None:
            save = self.save if callable(self.save) else self.save.value
            ensemble = layout.unflatten(step.ensemble)
            saved = call("save", save, interval.end, ensemble, inputs=interval.inputs)
        notes = step.notes | ({"predicted": step.weighed.expected} if self.predictions else {})
        return Kept(step.mean, step.variance, step.diagnostics, notes, saved)


def run_of(
    layout: Layout,
    kept: Kept,
    status: Status,
    state: FilterState,
    times: AnyArray,
    **more: PyTree,
) -> Run:
    """`more` are the other fields of a `Run`. Its `log_likelihood` is summed here if not given."""
    if "log_likelihood" not in more:
        more["log_likelihood"] = jnp.sum(kept.diagnostics.log_likelihood, axis=-1)
    return Run(
        mean=layout.unflatten(kept.mean),
        variance=layout.unflatten_variances(kept.variance),
        ok=status.fault == 0,
        doubts=status.doubts,
        times=times,
        layout=layout,
        diagnostics=kept.diagnostics,
        notes=kept.notes,
        saved=kept.saved,
        state=state,
        **more,
    )
