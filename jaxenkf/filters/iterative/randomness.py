"""A `step` that draws from its own key has noise that no analysis can reach."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ...base import traces
from ...base.faults import Code, Fault, combined, unless
from ...models.dynamics.transition import Transition
from ...numerics.ensembles import Members, moments
from ..cycle import Cycle
from ..stages import Row
from .window import BlendedNoise

_NEGLIGIBLE = 1e-4  # of the ensemble's variance


def check_repeatable(cycle: Cycle, ensemble: Members, row: Row, forecast: Members) -> Code:
    """Refuse a step that reads its key. An outside simulator always gets one, so it is tried."""
    if not isinstance(cycle.model.dynamics, Transition):
        return combined()

    def with_keys(stream: Array | int) -> Members:
        noise = BlendedNoise(row.noise.draws.stream("trial", stream), plain=row.noise, blend=None)
        return cycle.flat.advance(ensemble, row.interval, noise, False).ensemble

    try:  # `vmap` follows what depends on the keys
        jax.eval_shape(jax.vmap(with_keys, out_axes=None), jnp.arange(2))
    except ValueError:
        program = traces.equations(jax.make_jaxpr(with_keys)(0))
        if not any("callback" in equation.primitive.name for equation, _ in program):
            raise ValueError(
                "`IEnKS` cannot run a `step` that draws from its key: it would take that noise for "
                "an effect of the state. Give the noise as the `Transition`'s `cov`, or use `EnKF`."
            ) from None
    else:
        return combined()
    again = lax.cond(row.number == 1, lambda: with_keys(0), lambda: forecast)
    differs = (again - forecast) ** 2 > _NEGLIGIBLE * moments(forecast)[1][None]
    return unless(~differs.any(), Fault.RANDOM_STEP)
