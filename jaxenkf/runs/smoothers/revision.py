"""What every smoother keeps of the filter's run, and how it treats an earlier ensemble."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...base.faults import Code, Doubt, Status, combined, unless
from ...base.types import Tree, Vector
from ...filters.analyses.kinds import Analysis
from ...filters.cycle import Cycle
from ...filters.repair import redraw_failed
from ...filters.stages import Diagnostics, Notes, Step, Weighed
from ...numerics.draws import Noise
from ...numerics.ensembles import Members, moments

Moments = tuple[Float[Array, "*times d"], Float[Array, "*times d"]]

_LINEAR_WITHIN = 1e-3  # of an increment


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


def increment_of(cycle: Cycle, weighed: Weighed, anomalies: Members) -> Members:
    """What the row's analysis does to other variables of the same members."""
    increment = cycle.update(weighed.evidence._replace(anomalies=anomalies), weighed).increment
    if increment.shape[-1] != anomalies.shape[-1]:
        raise ValueError(
            f"`smooth` cannot use the `analysis` {type(cycle.filter.analysis).__name__}, whose "
            "increment is not linear in `evidence.anomalies`. Use one that is, such as ETKF()."
        )
    return increment


def nonlinearity(cycle: Cycle, weighed: Weighed) -> Code:
    """A doubt, unless a user's analysis answers −2 times the anomalies with −2 times its move."""
    if type(cycle.filter.analysis).__module__ == Analysis.__module__:
        return combined()
    anomalies = weighed.evidence.anomalies
    plain, scaled = (increment_of(cycle, weighed, x * anomalies) for x in (1, -2))
    gap, size = (jnp.abs(x).max(axis=0) for x in (scaled + 2 * plain, plain))
    return unless(~jnp.any(gap > _LINEAR_WITHIN * size), Doubt.NONLINEAR_ANALYSIS)


def bounded_moments(cycle: Cycle, ensemble: Members) -> Moments:
    return moments(cycle.flat.clip(ensemble)[0])


def joined(*parts: Tree) -> Tree:
    """Rows, and stacks of rows, one after another."""
    return jax.tree.map(lambda *rows: jnp.vstack(rows), *parts)
