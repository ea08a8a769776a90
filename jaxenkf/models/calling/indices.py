"""Indices that are out of range, which JAX replaces by the nearest in silence."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from ...base import traces
from ...base.parts import is_traced
from ...base.programs import Equation, Program
from ...base.types import AnyArray, PyTree

INDEXING = ("gather", "dynamic_slice", "scatter")

# What jax.numpy does to an index before using it, so that a fixed one stays known.
_ON_THE_HOST: dict[str, Callable[..., np.ndarray]] = {
    "lt": np.less,
    "add": np.add,
    "select_n": lambda which, *cases: np.choose(np.asarray(which, int), cases),
}


def _places(equation: Equation, operands: list[PyTree]) -> list[tuple[AnyArray, int]]:
    """Each index of single entries that it uses, with the length of that index's axis."""
    name, params = equation.primitive.name, equation.params
    if name == "dynamic_slice":
        sizes = zip(operands[1:], operands[0].shape, params["slice_sizes"], strict=True)
        return [(index, length) for index, length, size in sizes if size == 1]
    if name == "gather" and params["mode"] == lax.GatherScatterMode.PROMISE_IN_BOUNDS:
        axes = params["dimension_numbers"].start_index_map
    elif name.startswith("scatter") and params["mode"] != lax.GatherScatterMode.CLIP:
        axes = params["dimension_numbers"].scatter_dims_to_operand_dims
    else:
        return []
    return [(operands[1][..., n], operands[0].shape[axis]) for n, axis in enumerate(axes)]


def in_range(name: str, program: Program, *arguments: PyTree) -> Bool[Array, ""]:
    """Whether every index outside a loop is. One fixed number that is not is refused.

    Only the indices are used, so JAX computes little else.
    """
    verdicts = []

    def apply(equation: Equation, operands: list[PyTree]) -> list[PyTree]:
        if equation.primitive.name in _ON_THE_HOST and not is_traced(operands):
            result = _ON_THE_HOST[equation.primitive.name](*map(np.asarray, operands))
            return [np.asarray(result, equation.outvars[0].aval.dtype)]
        for index, length in _places(equation, operands):
            if not is_traced(index) and np.ndim(index) == 0 and not 0 <= int(index) < length:
                raise ValueError(
                    f"`{name}` uses the index {int(index) - length * (int(index) < 0)}, which is "
                    f"out of range for an axis of length {length}. Indices start at 0: check it "
                    "against the prior's shape."
                )
            verdicts.append(jnp.all((index >= 0) & (index <= length - 1)))
        return traces.bind(equation, operands)

    program.run(*lax.stop_gradient(arguments), apply=apply, frozen=True)
    return jax.tree.reduce(jnp.logical_and, verdicts, jnp.array(True))
