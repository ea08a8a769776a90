"""What every smoother keeps of the filter's run, and how it treats an earlier ensemble."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...base.faults import Status
from ...base.types import Tree, Vector
from ...filters.cycle import Cycle
from ...filters.repair import redraw_failed
from ...filters.stages import Diagnostics, Notes, Step
from ...numerics.draws import Noise
from ...numerics.ensembles import Members, moments

Moments = tuple[Float[Array, "*times d"], Float[Array, "*times d"]]


class Filtered(NamedTuple):
    """Of one row, or a stack of these."""

    variance: Vector
    diagnostics: Diagnostics
    notes: Notes

    @staticmethod
    def of(step: Step) -> "Filtered":
        return Filtered(step.variance, step.diagnostics, step.notes)


class Revision(NamedTuple):
    """A smoother's mean and variance at each time, and how its filter fared."""

    moments: Moments
    filtered: Filtered
    status: Status


def repaired(cycle: Cycle, earlier: Members, notes: Notes, noise: Noise) -> Members:
    """Give the members that a row redrew the past that goes with their new present."""
    if "failed" not in notes:
        return earlier
    return redraw_failed(earlier, notes["failed"], noise, cycle.filter.max_failed)


def bounded_moments(cycle: Cycle, ensemble: Members) -> Moments:
    return moments(cycle.flat.clip(ensemble)[0])


def joined(*parts: Tree) -> Tree:
    """Rows, and stacks of rows, one after another."""
    return jax.tree.map(lambda *rows: jnp.vstack(rows), *parts)
