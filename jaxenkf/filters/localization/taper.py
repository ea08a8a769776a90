"""The weights of localization, as matrices or as lists of neighbours."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...base.checks import as_floats, host_floats
from ...base.faults import Code, Fault, unless
from ...base.parts import Static, is_traced
from ...numerics.roots import safe_sqrt
from .gaspari_cohn import ROUNDING, GaspariCohn, open_ends


def gaspari_cohn(ratio: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Equation 4.10 of Gaspari and Cohn (1999), at distance over half-width."""
    near, far = jnp.minimum(ratio, 1), jnp.clip(ratio, 1, 2)
    inner = 1 + near**2 * (-5 / 3 + near * (5 / 8 + near * (1 / 2 - near / 4)))
    outer = (2 - far) ** 4 * (far**2 + 2 * far - 1 / 2) / (12 * far)  # factored, so never negative
    return jnp.where(ratio <= 1, inner, outer)


class Neighbours(NamedTuple):
    """For each source, its targets and their weights. With no indices, all targets in order."""

    indices: Int[Array, "sources width"] | None
    weights: Float[Array, "sources width"]


class Taper:
    """The weights between the places `"state"` and `"observation"`, computed once for a run."""

    def __init__(self, localization: GaspariCohn, reach: float | None, d: int, p: int) -> None:
        self._width, self._reach = as_floats(localization.half_width), reach
        self._most, self._period = localization.max_half_width, open_ends(localization.period)
        self._places = {}
        for place, size in (("state", d), ("observation", p)):
            given = getattr(localization, f"{place}_positions")
            points = as_floats(given) if is_traced(given) else host_floats(place, given)
            if len(points) != size:
                raise ValueError(
                    f"`{place}_positions` has {len(points)} rows, but the {place} has {size} "
                    "components. Give one position for each."
                )
            self._places[place] = points.reshape(size, -1)

    @property
    def fault(self) -> Code:
        most = np.inf if self._most is None else self._most * ROUNDING
        return unless((self._width > 0) & (self._width <= most), Fault.WIDTH)

    def at(self, time: Array, inputs: Any, observed: Bool[Array, " p"]) -> "Taper":
        """The taper of one row."""
        return self

    def reached(self, observed: Bool[Array, " p"]) -> Bool[Array, " d"]:
        """The variables on which some observation of this row has weight."""
        indices, weights = self.neighbours("state", "observation")
        return jnp.any(
            (weights > 0) & (observed[None] if indices is None else observed[indices]), 1
        )

    def between(self, source: str, target: str) -> Float[Array, "sources targets"]:
        """All weights, as a matrix."""
        sources, targets = self._places[source], self._places[target]
        if not is_traced((sources, targets)):  # so that far-off positions keep their digits
            sources, targets = sources - sources[0], targets - sources[0]
        gaps = as_floats(sources)[:, None] - as_floats(targets)[None]
        period = jnp.broadcast_to(as_floats(self._period), gaps.shape)
        length = jnp.where(jnp.isfinite(period), period, 1)
        gaps -= jnp.where(jnp.isfinite(period), length * jnp.round(gaps / length), 0)
        return gaspari_cohn(safe_sqrt(jnp.sum(gaps**2, axis=-1)) / self._width)

    def neighbours(self, source: str, target: str) -> Neighbours:
        """The weights that may be nonzero, whose number grows only linearly."""
        if self._reach is None:
            return Neighbours(None, self.between(source, target))
        places = (self._places[source], self._places[target], self._period)
        indices, distances = _nearest(*map(Static, places), self._reach)
        weights = gaspari_cohn(as_floats(distances) / self._width)
        return Neighbours(jnp.asarray(indices), jnp.where(distances < self._reach, weights, 0))


def taper_of(localization: GaspariCohn | None, plan: Any, layout: Any, p: int) -> Taper | None:
    """An infinite half-width gives the plain filter, with its joint log-likelihood."""
    reach, d = getattr(plan, "reach", plan), layout if isinstance(layout, int) else layout.size
    taper = localization and Taper(localization, reach, d, p)  # which checks the positions
    return None if reach == np.inf else taper


@functools.lru_cache(maxsize=8)
def _nearest(sources: Static, targets: Static, period: Static, reach: float) -> tuple[Any, Any]:
    """Indices and distances in order of index, padded with target 0 at the distance `reach`."""
    from scipy.spatial import KDTree

    box = np.broadcast_to(np.asarray(period.value, float), sources.value.shape[1:])
    length = np.where(np.isfinite(box), box, 1)
    # Twice, since a tiny negative position is first wrapped to the period itself.
    here, there = (np.where(np.isfinite(box), x.value % length % length, x.value)
                   for x in (sources, targets))  # fmt: skip
    tree = KDTree(there, boxsize=np.where(np.isfinite(box), box, 0))
    width = max(1, np.max(tree.query_ball_point(here, reach, return_length=True)))
    ranks: Any = np.arange(1, width + 1)
    distances, indices = tree.query(here, ranks, distance_upper_bound=reach)
    order = np.argsort(indices, axis=1)[:, : max(1, np.isfinite(distances).sum(1).max())]
    distances, indices = (np.take_along_axis(x, order, 1) for x in (distances, indices))
    return (indices % len(there)).astype(np.int32), np.minimum(distances, reach)
