"""Keep a NaN that is never used out of the gradient, where zero times NaN would still be NaN."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ...base import traces
from ...base.programs import Equation
from ...base.types import PyTree

# Each hands a NaN on, and has a derivative that depends on its operands.
_ELEMENTWISE = """
abs acos asin atan atan2 cbrt cos cosh div erf exp expm1 integer_pow log log1p logistic max min mul
pow rsqrt sin sinh sqrt square tan tanh
"""


def around_nan(equation: Equation, operands: list[PyTree]) -> list[PyTree]:
    """The same result, differentiated with 1 in the place of what makes it NaN."""
    name, dtypes = equation.primitive.name, [jnp.result_type(x) for x in operands]
    is_real = all(jnp.issubdtype(dtype, jnp.inexact) for dtype in dtypes)
    if not (is_real and name in (*_ELEMENTWISE.split(), "dot_general")):
        return traces.bind(equation, operands)
    (raw,) = traces.bind(equation, [lax.stop_gradient(x) for x in operands])
    clean = [
        jnp.where(jnp.isnan(x if name == "dot_general" else raw), jnp.ones((), dtype), x)
        for x, dtype in zip(operands, dtypes, strict=True)
    ]
    return [jnp.where(jnp.isnan(raw), raw, traces.bind(equation, clean)[0])]


def around_failures(mapped: Callable[..., Array], *members: Array) -> Array:
    """`mapped(*members)`, differentiated with a survivor in the place of a member that fails."""
    raw = lax.stop_gradient(mapped(*members))
    usable = jnp.isfinite(raw).reshape(len(raw), -1)
    sound = jnp.all(usable | ~usable.any(axis=0)[None], axis=1)  # a value may be missing for all
    stand_ins = jnp.where(sound, jnp.arange(len(raw)), jnp.argmax(sound))
    clean = mapped(*jax.tree.map(lambda rows: rows[stand_ins], members))
    return jnp.where(sound.reshape(-1, *[1] * (raw.ndim - 1)), clean, raw)
