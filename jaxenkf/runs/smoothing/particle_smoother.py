"""The fixed-lag particle smoother (Kitagawa, 1996): particles hand their past to their copies."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...base.errors import Code, combined
from ...base.types import PyTree, Scalar
from ...filters.cycle import Cycle
from ...filters.particle import least_effective_size
from ...filters.stages import Row, Step
from ...numerics.draws import Draws
from ...numerics.ensembles import Members, effective_size, weighted_moments
from ...records.layout import Layout
from ..driver import Carry, Kept
from .smoothers import Moments, Smoother


class ParticleSmoother(Smoother):
    lag: int = eqx.field(static=True, kw_only=True)

    def past(self, ensemble: Members) -> Float[Array, "lag members d+1"]:
        """Each particle's ancestors, oldest first. A last column holds their numbers."""
        return jnp.zeros((self.lag, len(ensemble), ensemble.shape[1] + 1))

    def saved(self, layout: Layout, time: Scalar, inputs: PyTree, ensemble: Members) -> PyTree:
        return jnp.zeros((2, self.lag + 1, layout.size))

    def note(self, cycle: Cycle, carry: Carry, step: Step) -> tuple[Carry, PyTree]:
        """The moments of the whole window, which the last row needs, and its fewest ancestors."""
        weights, parents = (step.weighed.notes[name] for name in ("weights", "parents"))
        newest = jnp.column_stack([step.analysed, jnp.arange(len(weights), dtype=float)])
        window = jnp.concatenate([jnp.asarray(carry.past), newest[None]])
        moments = jax.vmap(weighted_moments, (0, None))(window[:, :, :-1], weights)
        oldest = window[jnp.maximum(self.lag - step.weighed.row.number, 0), :, -1].astype(int)
        ancestors = effective_size(jnp.zeros_like(weights).at[oldest].add(weights))
        is_few = ancestors < least_effective_size(len(weights))
        return carry._replace(past=window[1:, parents]), (moments, is_few)

    def keep(self, cycle: Cycle, carry: Carry, row: Row, step: Step) -> tuple[Carry, Kept]:
        carry, kept = super().keep(cycle, carry, row, step)
        moments, is_few = kept.saved
        return carry, kept._replace(saved=moments, notes=kept.notes | {"few_ancestors": is_few})

    def revise(self, cycle: Cycle, draws: Draws, last: Carry, kept: Kept) -> tuple[Moments, Code]:
        mean, variance = (jnp.concatenate([x[self.lag :, 0], x[-1, 1:]]) for x in kept.saved)
        return (mean, variance), combined()
