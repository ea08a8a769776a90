"""Limits that a state must keep."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int32

from ..base.parts import is_traced
from ..base.types import AnyArray, PyTree
from ..numerics.ensembles import Members
from ..records.containers import opened
from ..records.layout import Layout

Count = Int32[Array, ""]


class Bounds(NamedTuple):
    low: AnyArray
    high: AnyArray

    def clip(self, ensemble: Members) -> tuple[Members, Count]:
        """The members inside, and how many values moved. Infinity stays, as the fault it is."""
        inside = jnp.clip(ensemble, self.low[None], self.high[None])
        outside = (inside != ensemble) & jnp.isfinite(ensemble)
        return jnp.where(outside, inside, ensemble), jnp.sum(outside, dtype=jnp.int32)


def read_bounds(bounds: PyTree, layout: Layout) -> Bounds | None:
    """From `(low, high)`, each a scalar, in the state's form, or `None` for an open end."""
    if bounds is None:
        return None
    bounds = opened(bounds)
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise TypeError(
            "`bounds` must be a pair (low, high), each a scalar or in the state's form, such as "
            f"(0, np.inf), not {bounds!r:.60}."
        )
    low, high = (
        layout.flatten_values(open_end if given is None else given, "bounds")
        for given, open_end in zip(bounds, (-np.inf, np.inf), strict=True)
    )
    if not is_traced((low, high)):
        crossed = np.flatnonzero(~(np.asarray(low) <= np.asarray(high)))
        if crossed.size:
            place = int(crossed[0])
            raise ValueError(
                f"`bounds` cross at {_name_of(layout, place)}: the low one is "
                f"{float(low[place]):g} and the high one {float(high[place]):g}. Give (low, high), "
                "with infinity for an open end."
            )
    return Bounds(low, high)


def _name_of(layout: Layout, place: int) -> str:
    """The leaf that holds this component of a flat state."""
    if layout.names is not None:
        return repr(str(layout.names[place]))
    ends = np.cumsum([leaf.size for leaf in layout.leaves])
    leaf = layout.leaves[np.searchsorted(ends, place, side="right")]
    return f"the state{leaf.path}" if leaf.path else f"component {place} of the state"
