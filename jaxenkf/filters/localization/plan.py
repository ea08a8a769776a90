"""What must be known of a localization before it is traced."""

import equinox as eqx
import numpy as np
from jaxtyping import Bool

from ...base.parts import Part
from ...base.types import PyTree
from .gaspari_cohn import GaspariCohn


class Plan(Part):
    """Which observations can reach which variables."""

    reach: float | None = eqx.field(static=True)


def plan_of(
    localization: GaspariCohn | None,
    layout: PyTree,
    intervals: PyTree = None,
    observed: Bool[np.ndarray, "rows p"] | None = None,
    *,
    any_width: bool = False,
) -> Plan | None:
    """With `any_width`, the plan holds for every half-width up to `max_half_width`, if any."""
    if localization is None:
        return None
    unbounded = any_width and localization.max_half_width is None
    return Plan(None if unbounded else localization.reach())
