"""The result of `analyse`."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import numpy as np

from ...base.results import Report, Result, counted
from ...base.types import AnyArray, PyTree
from ...filters.stages import Diagnostics, Notes
from ...records.tables.departures import departure_table
from ...records.tables.reports import Reports
from ..health import divergence_warnings

if TYPE_CHECKING:
    from pandas import DataFrame

    from .members import Xarray


class Analysed(Result):
    """The result of `analyse`.

    Attributes:
        ensemble: The new members, in the form of those given.
        diagnostics: The innovation, its variance and the log-likelihood of this row.
        memory: To pass to the next call.
        ok: Whether the analysis stayed finite.
    """

    ensemble: PyTree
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
    def unpredicted(self) -> AnyArray:
        """`(p,)`: which values were left out because `predicted` is NaN in every member."""
        return self.notes.get("unpredicted", np.zeros(np.shape(self.diagnostics.innovation), bool))

    @property
    def clipped(self) -> AnyArray:
        """How many values were moved to the `bounds`."""
        if "_source" in vars(self) and vars(self)["_source"].is_lazy:
            raise ValueError("With `lazy=True`, nothing counts the clipped values. Leave it out.")
        return self.notes.get("clipped", np.zeros((), np.int32))

    def to_xarray(self) -> "Xarray":
        """The new members as they came: with their dimensions, labels, attributes and types.

        Members that were not xarray's give a `DataArray`, or a `Dataset` for several arrays.
        After `lazy=True` it is Dask-backed, and analysed when it is computed or written. Write
        it to one file or store, since Dask would repeat the analysis for each of several.
        """
        # It is no field, so that results with different labels are still one kind of pytree.
        if (source := vars(self).get("_source")) is None:
            raise ValueError(
                "This result has passed through `jit`, `vmap` or `jax.tree.map`, which drop its "
                "labels. Call `to_xarray` on the result that `analyse` itself returns."
            )
        return source.holding(self.ensemble)

    def to_table(self, reports: Reports | None = None) -> "DataFrame":
        """Each value's departures, as `Run.to_table` gives them. `reports` have one time."""
        return departure_table(self.notes, self.rejected, reports, None, vars(self).get("_names"))

    def _diagnose(self) -> Iterator[str]:
        if count := np.count_nonzero(self.unpredicted):
            yield (
                f"Left out: {counted(int(count), 'value')} that no member predicts, as on land. "
                "The result's `unpredicted` marks them. Elsewhere, check `predicted` for NaN."
            )
        rows = jax.tree.map(lambda x: np.expand_dims(x, np.ndim(self.ok)), self.diagnostics)
        yield from divergence_warnings(rows, np.expand_dims(self.rejected, -2), np.asarray(self.ok))

    def report(self) -> Report:
        count = np.count_nonzero(~np.isnan(self.diagnostics.innovation) & ~self.rejected)
        title = f"An analysis of {counted(int(count), 'value')}, with log-likelihood "
        title += f"{np.ravel(self.diagnostics.log_likelihood)[0]:.7g}."
        title += "" if np.all(self.ok) else " It broke down: see `ok`."
        return [title, *self._warned()]
