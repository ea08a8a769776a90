"""What every smoother keeps of the filter's run, and how it treats an earlier ensemble."""

import abc

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...base.faults import Code, Doubt, combined, unless
from ...base.types import PyTree, Scalar, Tree
from ...filters.analyses.kinds import Analysis
from ...filters.cycle import Cycle
from ...filters.repair import redraw_failed
from ...filters.stages import Notes, Row, Step, Weighed
from ...numerics.draws import Draws, Noise
from ...numerics.ensembles import Members, moments
from ...records.layout import Layout
from ..driver import Carry
from ..filtering.keeping import Keeper, Kept

Moments = tuple[Float[Array, "*times d"], Float[Array, "*times d"]]

_LINEAR_WITHIN = 1e-3  # of an increment


class Smoother(Keeper):
    """It keeps what it needs while the filter runs, and then revises the filter's estimates."""

    def saved(self, layout: Layout, time: Scalar, inputs: PyTree, ensemble: Members) -> PyTree:
        return ensemble[:2]  # a mean and a variance

    def keep(self, cycle: Cycle, carry: Carry, row: Row, step: Step) -> tuple[Carry, Kept]:
        carry, saved = self.note(cycle, carry, step)
        return carry, Kept(step.mean, step.variance, step.diagnostics, step.notes, saved)

    @abc.abstractmethod
    def note(self, cycle: Cycle, carry: Carry, step: Step) -> tuple[Carry, PyTree]:
        """What `revise` will need of this row."""

    @abc.abstractmethod
    def revise(self, cycle: Cycle, draws: Draws, last: Carry, kept: Kept) -> tuple[Moments, Code]:
        """The smoothed mean and variance at each time, and what is doubtful about them."""


def doubting(carry: Carry, code: Code) -> Carry:
    return carry._replace(status=carry.status.noting(code))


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
