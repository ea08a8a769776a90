"""What an inflation is, and the plainest one: a fixed factor."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...base.checks import as_floats, check_scalar
from ...base.parts import Part, is_literally, is_traced
from ...base.types import Flag, Numbers, PyTree
from ...numerics.ensembles import Members, widened
from ...records.containers import opened, with_labels
from ...records.layout import Layout
from ..stages import Weighed

Factor = Float[Array, "*d"]
"""What multiplies the anomalies: one number, or one for each variable."""


class Inflation(Part):
    """The interface of an inflation. Subclass it and write `before`, `after` or both.

    The cycle leaves alone each variable that no observation of the row reaches, and keeps the
    memory as it was in a row with no data. Under an `outlier_limit`, the row is screened against
    the inflated forecast, and `before` is called again with the values that were kept.
    """

    _screens_first: ClassVar[bool] = False
    """Whether the factor is fitted to the row's data, so that an outlier could hide behind it."""

    def start(self, ensemble: Members) -> PyTree:
        """The memory before the first row: any pytree of arrays, or `None`."""
        return None

    def before(self, weighed: Weighed, memory: PyTree) -> tuple[Factor | None, PyTree]:
        """The factor for the forecast's anomalies, if any, and the new memory."""
        return None, memory

    def after(self, weighed: Weighed, analysed: Members, memory: PyTree) -> Members:
        """The ensemble that the analysis gave, widened."""
        return analysed

    def check_fits(self, layout: Layout) -> None:
        """Refuse numbers that do not suit this state, before they are traced."""

    def flattened(self, layout: Layout) -> "Inflation":
        """The same for flat states, if it holds numbers in the state's form."""
        return self

    def has_limit(self) -> Flag:
        """Whether its effect shrinks with the step, so that the filter has a continuous limit."""
        return False


class FixedFactor(Inflation):
    """What a number, or an array in the state's form, stands for."""

    factor: Numbers  # with no converter, which would drop its labels inside a trace

    def flattened(self, layout: Layout) -> "FixedFactor":
        if is_literally(self.factor, 1):
            return self
        return FixedFactor(layout.flatten_values(with_labels(self, "factor"), "inflation"))

    def after(self, weighed: Weighed, analysed: Members, memory: PyTree) -> Members:
        if is_literally(self.factor, 1):
            return analysed
        return widened(analysed, as_floats(self.factor))

    def has_limit(self) -> Flag:
        xp = jnp if is_traced(self.factor) else np
        leaves = jax.tree.leaves(self)
        return xp.all(xp.array([xp.all(xp.asarray(leaf) == 1) for leaf in leaves]))


def check_inflation(given: Inflation | Numbers) -> None:
    if isinstance(given, Inflation):
        return
    if given is None or callable(given):
        raise TypeError(
            "`inflation` must be a factor, an array of factors in the state's form, or a part "
            f"such as AdaptiveInflation() or RTPS(0.5), not {given!r:.60}."
        )
    for leaf in jax.tree.leaves(opened(given)):
        if np.ndim(leaf) == 0:
            check_scalar("inflation", leaf)
        elif not is_traced(leaf):  # NaN may mark cells that are no part of the state
            for extreme in (np.nanmin, np.nanmax):
                check_scalar("inflation", extreme(np.asarray(leaf, float)))
