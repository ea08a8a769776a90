"""A branch that stays a branch when the function around it is mapped over replicates.

Under `vmap`, `lax.cond` runs both sides and selects. Here the whole batch skips the costly side
unless one of its members needs it, and no member's result depends on the others.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array, Bool

from ..base.types import Tree

anywhere_p = Primitive("anywhere")


def anywhere(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """The flag itself; but when it is mapped, whether it is set anywhere in the batch."""
    return anywhere_p.bind(flag)


anywhere_p.def_impl(lambda flag: flag)
anywhere_p.def_abstract_eval(lambda flag: flag)
mlir.register_lowering(anywhere_p, lambda _, flag: [flag])
batching.primitive_batchers[anywhere_p] = lambda flags, _: (anywhere(jnp.any(flags[0])), None)


def replace_if(needed: Bool[Array, ""], compute: Callable[[], Tree], usual: Tree) -> Tree:
    """`compute()` where it is needed, and else `usual`.

    Both must be finite, or a gradient is not. A gradient stores nothing of `compute` but what it
    reads, so a branch that is not taken costs nothing there either.
    """

    @jax.checkpoint
    def replaced(usual: Tree) -> Tree:
        return jax.tree.map(lambda new, old: jnp.where(needed, new, old), compute(), usual)

    return lax.cond(anywhere(needed), replaced, lambda usual: usual, usual)
