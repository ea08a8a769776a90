"""An estimate of the mean-field filter, with its errors and its cost."""

import math
from typing import TYPE_CHECKING, ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from ...base.parts import fixed_field
from ...base.results import Report, Table, counted, draw
from ...base.types import AnyArray, PyTree
from ...records.series import Export, Series

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _cell(value: float, stderr: float) -> str:
    """With the digits that its error leaves."""
    if np.iscomplexobj(value) or not stderr > 0:
        return f"{value:.6g} ± {stderr:.2g}"
    digits = max(0, 1 - math.floor(math.log10(stderr)))
    return f"{value:.{digits}f} ± {stderr:.{digits}f}"


class MeanField(Series):
    """The average of a quantity in the filter with infinitely many members and no step error.

    The biases and `error` are root mean squares over components and the outputs after the first.

    Attributes:
        times: The output times, as numbers.
        rmse: What was asked for.
        step_bias: The estimated error from the finest step. It is no part of `stderr`.
        size_bias: The estimated error from the ensembles' sizes. Nor is this.
        cost: The member-steps that were taken, the pilot's and both runs of each pair included.
        plain_cost: Those that the best single filter would take for the same `rmse`.
        steps: The step of each level in the sum, coarsest first. One level is the plain filter.
        members: The size of the ensembles on each level.
        samples: How many of them each level ran.
    """

    kind: ClassVar[str] = "mean field"

    ok: AnyArray  # always true: no estimate is made from samples that broke down
    flat_value: Float[np.ndarray, "outputs q"]
    flat_stderr: Float[np.ndarray, "outputs q"]
    times: AnyArray
    steps: Float[np.ndarray, " levels"]
    members: Int[np.ndarray, " levels"]
    samples: Int[np.ndarray, " levels"]
    rmse: float = eqx.field(static=True)
    step_bias: float = eqx.field(static=True)
    size_bias: float = eqx.field(static=True)
    cost: float = eqx.field(static=True)
    plain_cost: float = eqx.field(static=True)
    filter_name: str = eqx.field(static=True)
    dates: np.ndarray | None = fixed_field()

    @property
    def value(self) -> PyTree:
        """The estimate, in the quantity's form, with a row for each output."""
        return self.layout.unflatten(self.flat_value)

    @property
    def stderr(self) -> PyTree:
        """Its standard error, likewise. A complex one holds those of the two parts."""
        return self.layout.unflatten(self.flat_stderr)

    @property
    def sampling_error(self) -> float:
        """The root mean square of `stderr`."""
        return math.sqrt(np.mean(np.asarray(self.flat_stderr)[1:] ** 2))

    @property
    def error(self) -> float:
        """The estimated RMSE: sampling error and both biases together."""
        return math.hypot(self.sampling_error, self.step_bias, self.size_bias)

    def report(self) -> Report:
        count = len(self.steps)
        method = f"a sum over {counted(count, 'level')}" if count > 1 else "the plain filter"
        levels = zip(self.steps, self.members, self.samples, strict=True)
        errors = (self.rmse, self.error, self.sampling_error, self.step_bias, self.size_bias)
        return [
            f"The mean field of the {self.filter_name} filter ± standard error, from {method}. It "
            f"took {self.cost:.2g} member-steps, where the best single filter takes "
            f"{self.plain_cost:.2g}.",
            self._excerpt(_cell, self.value, self.stderr),
            Table(
                ["RMSE asked for", "estimated", "from sampling", "from the step", "from the size"],
                [[f"{error:.2g}" for error in errors]],
            ),
            Table(
                ["step", "members", "samples"],
                [[f"{step:.4g}", f"{size:,}", f"{samples:,}"] for step, size, samples in levels],
            ),
            *self._warned(),
        ]

    def _export(self) -> Export:
        export = super()._export()
        export.add_states("value", ("time",), self.value, self.layout)
        export.add_states("stderr", ("time",), self.stderr, self.layout)
        return export

    def plot(self, ax: "Axes | None" = None, *, component: int | None = None) -> "Axes":
        """Draw one flat component, or the first few, over time."""
        return draw(self, ax, component=component)
