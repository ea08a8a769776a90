"""Where a run ended, and all that is needed to go on from there."""

import equinox as eqx
import numpy as np

from ..base.parts import fixed_field
from ..base.results import Report, counted
from ..base.types import AnyArray, PyTree, State
from ..records.files.stored import Stored
from ..records.layout import Layout
from ..records.times import Moment


class FilterState(Stored):
    """Where a run ended. Pass it as `start=` to go on, at once or after `save` and `load`.

    Attributes:
        ensemble: The last ensemble: the state's form, after an axis for the members.
        rows: How many rows have been taken in since the prior.
        memory: What the filter's inflation or scheme has learnt, or `None`.
        names: The labels of the record's columns, by which later records are lined up.
    """

    kind = "filter state"

    ensemble: State
    rows: AnyArray
    moment: Moment
    memory: PyTree = None
    names: np.ndarray | None = fixed_field(None)
    layout: Layout | None = eqx.field(default=None, kw_only=True)

    @property
    def time(self) -> AnyArray:
        """The time at which the ensemble holds."""
        return self.moment.value

    def report(self) -> Report:
        layout = self.layout or Layout.flat(np.shape(self.ensemble)[-1])
        leaf, values = next(layout.split(self.ensemble, "ensemble"))
        *many, members = np.shape(values)[: np.ndim(values) - len(leaf.shape)]
        text = f"An ensemble of {counted(members, 'member')} ({layout.outline()})"
        text += f", for each of {np.prod(many)} replicates," if many else ""
        text += f" after {counted(int(np.max(self.rows)), 'row')}, at time {np.max(self.time):.12g}"
        if (calendar := self.moment.calendar) is not None:
            text += f", counted from {calendar}"
        return [f"{text}."]
