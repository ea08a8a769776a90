"""What `analyse` returns."""

import equinox as eqx
import jax
import numpy as np

from ...base.faults import doubted
from ...base.results import Report, Result, counted
from ...base.types import AnyArray, PyTree, State
from ...filters.stages import Diagnostics, Notes
from ..health import ailments


class Analysed(Result):
    """The result of `analyse`.

    Attributes:
        ensemble: The new members, in the form of those given.
        diagnostics: The innovation, its variance and the log-likelihood of this row.
        memory: To pass to the next call.
        ok: Whether the analysis stayed finite.
    """

    ensemble: State
    diagnostics: Diagnostics
    memory: PyTree
    ok: AnyArray
    doubts: AnyArray = eqx.field(repr=False)
    notes: Notes = eqx.field(repr=False)
    cautions: tuple[str, ...] = eqx.field(default=(), kw_only=True, static=True, repr=False)

    @property
    def rejected(self) -> AnyArray:
        """`(p,)`: which values the filter's `outlier_limit` left out."""
        return self.notes.get("rejected", np.zeros(np.shape(self.diagnostics.innovation), bool))

    @property
    def replaced(self) -> AnyArray:
        """How many members had failed, and were redrawn."""
        return self.notes.get("replaced", np.zeros((), np.int32))

    @property
    def warnings(self) -> tuple[str, ...]:
        """Each reason not to take these numbers at face value."""
        rows = jax.tree.map(lambda x: np.expand_dims(x, np.ndim(self.ok)), self.diagnostics)
        found = ailments(rows, np.expand_dims(self.rejected, -2), np.asarray(self.ok))
        return (*self.cautions, *doubted(self.doubts), *found)

    def report(self) -> Report:
        count = np.count_nonzero(~np.isnan(self.diagnostics.innovation) & ~self.rejected)
        title = f"An analysis of {counted(int(count), 'value')}, with log-likelihood "
        title += f"{np.ravel(self.diagnostics.log_likelihood)[0]:.7g}."
        title += "" if np.all(self.ok) else " It broke down: see `ok`."
        return [title, *(f"Warning: {sentence}" for sentence in self.warnings)]
