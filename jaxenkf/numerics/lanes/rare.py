"""A branch that is seldom needed, and stays a real branch under `vmap` and on the lanes."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool

from ...base import traces
from ...base.types import Flag, Tree


@custom_vmap
def _any_mapped(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    return flag


@_any_mapped.def_vmap
def _(size: int, mapped: list[bool], flags: Bool[Array, " size"]) -> tuple[Bool[Array, ""], bool]:
    return _any_mapped(jnp.any(flags)), False


@jax.jit
def anywhere_mapped(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """The flag itself. Where it is mapped, whether any is set, as one value for all."""
    return _any_mapped(flag)


def rarely(needed: Flag, rare: Callable[[], Tree], usual: Tree) -> Tree:
    """`rare()` where it is `needed`, and elsewhere `usual`, which has the same shapes.

    Under `vmap`, `rare` runs only if some element needs it. On the lanes it runs for just those
    lanes, one by one, and it has no say in how a program is laid out.
    """

    def rare_branch() -> Tree:
        return lax.cond(needed, rare, lambda: usual)

    recomputed = jax.checkpoint(jax.jit(rare_branch), prevent_cse=False)  # so no gradient stores it
    return lax.cond(anywhere_mapped(jnp.asarray(needed)), recomputed, lambda: usual)


def is_shared_flag(equation: traces.Equation) -> bool:
    return traces.called_name(equation) == "anywhere_mapped"


def is_rare_branch(equation: traces.Equation) -> bool:
    return traces.called_name(equation) == "rare_branch"
