"""What a trace shows of a user's function: what it reads, its indices, and where NaN arises.

If the trace cannot be read, the function counts as impure, and then runs just as it was given.
"""

from collections.abc import Callable, Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, PyTree

from . import traces
from .fingerprints import host_array
from .internals import or_else
from .traces import Apply, Equation, Value, bind, dtype, evaluate, is_traced, open_jaxpr

# Each hands a NaN on, and has a derivative that depends on its operands.
_ELEMENTWISE = """
abs acos asin atan atan2 cbrt cos cosh div erf exp expm1 integer_pow log log1p logistic max min mul
pow rsqrt sin sinh sqrt square tan tanh
"""
INDEXING = ("gather", "dynamic_slice", "scatter")


class TracedFunction:
    """`function`, traced on arguments like these."""

    def __init__(self, function: Callable[..., PyTree], *arguments: PyTree) -> None:
        trace = jax.make_jaxpr(lambda *given: function(*given), return_shape=True)  # never cached
        self._jaxpr, self.result = trace(*arguments)
        self._counts = [len(jax.tree.leaves(argument)) for argument in arguments]
        self._function = function

    def _equations(self) -> Iterator[Equation]:
        return (equation for equation, _ in traces.equations(self._jaxpr))

    @or_else(lambda *_: True)
    def uses(self, *names: str) -> bool:
        """Whether the name of some operation, at any depth, holds one of these."""
        return any(name in traces.name(each) for each in self._equations() for name in names)

    @property
    @or_else(lambda _: False)
    def is_pure(self) -> bool:
        """Whether nobody could tell that it was run once more."""
        return not self._jaxpr.effects and not self.uses("callback")

    @or_else(lambda *_: True)
    def reads(self, position: int) -> bool:
        """Whether the result depends on the argument at this position."""
        body, start = open_jaxpr(self._jaxpr)[0], sum(self._counts[:position])
        own = traces.inputs(self._jaxpr)[start:][: self._counts[position]]
        reached = {id(variable) for variable in own}
        for equation in body.eqns:
            if any(id(atom) in reached for atom in equation.invars):
                reached.update(map(id, equation.outvars))
        return any(id(atom) in reached for atom in body.outvars)

    @or_else(lambda _: [])
    def numbers(self) -> list[np.ndarray]:
        """The numbers that were fixed when it was traced."""
        body, _, constants = open_jaxpr(self._jaxpr)
        atoms = (atom for equation in self._equations() for atom in equation.invars)
        used: list[PyTree] = [*atoms, *body.outvars]
        literals = [atom.val for atom in used if traces.is_literal(atom)]
        known = (value for value in (*constants, *literals) if not is_traced(value))
        return [host_array(x) for x in known if eqx.is_array_like(x)]

    @or_else(lambda self, *arguments, **_: self._function(*arguments))
    def run(self, *arguments: PyTree, apply: Apply = bind, frozen: bool = False) -> PyTree:
        """Evaluate it, each operation by `apply`. If `frozen`, its constants get no gradient."""
        constants = [
            lax.stop_gradient(x) if frozen and is_traced(x) else x
            for x in open_jaxpr(self._jaxpr)[2]
        ]

        def opened(equation: Equation, operands: list[PyTree]) -> list[PyTree]:
            if equation.primitive.name == "jit":
                return evaluate(equation.params["jaxpr"], operands, opened)
            return apply(equation, operands)

        results = evaluate(self._jaxpr, jax.tree.leaves(arguments), opened, constants)
        return jax.tree.structure(self.result).unflatten(results)


@or_else(lambda *_: None)
def without_closure(
    function: Callable[[Value], PyTree], example: Value
) -> tuple[Callable[[list[Value], Value], PyTree], list[Value]] | None:
    """The function with the arrays that it closes over as a first argument, and those arrays."""
    jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(example)

    def opened(constants: list[Value], argument: Value) -> PyTree:
        return jax.tree.structure(shapes).unflatten(evaluate(jaxpr, [argument], consts=constants))

    constants = open_jaxpr(jaxpr)[2]
    jax.eval_shape(opened, constants, example)  # so that it fails here, if at all
    return opened, constants


def around_nan(equation: Equation, operands: list[PyTree]) -> list[PyTree]:
    """The same result, differentiated with 1 in the place of what makes it NaN."""
    name, dtypes = equation.primitive.name, [jnp.result_type(x) for x in operands]
    is_real = all(jnp.issubdtype(dtype, jnp.inexact) for dtype in dtypes)
    if not (is_real and name in (*_ELEMENTWISE.split(), "dot_general")):
        return bind(equation, operands)
    (raw,) = bind(equation, [lax.stop_gradient(x) for x in operands])
    clean = [
        jnp.where(jnp.isnan(x if name == "dot_general" else raw), jnp.ones((), dtype), x)
        for x, dtype in zip(operands, dtypes, strict=True)
    ]
    return [jnp.where(jnp.isnan(raw), raw, bind(equation, clean)[0])]


# What jax.numpy does to an index before using it, so that a fixed one stays known.
_ON_THE_HOST: dict[str, Callable[..., np.ndarray]] = {
    "lt": np.less,
    "add": np.add,
    "select_n": lambda which, *cases: np.choose(np.asarray(which, int), cases),
}


def _places(equation: Equation, operands: list[PyTree]) -> list[tuple[Value, int]]:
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


def in_range(name: str, program: TracedFunction, *arguments: PyTree) -> Bool[Array, ""]:
    """Whether every index outside a loop is. One fixed number that is not is refused.

    Only the indices are used, so JAX computes little else.
    """
    verdicts = []

    def apply(equation: Equation, operands: list[PyTree]) -> list[PyTree]:
        if equation.primitive.name in _ON_THE_HOST and not is_traced(operands):
            result = _ON_THE_HOST[equation.primitive.name](*map(np.asarray, operands))
            return [np.asarray(result, dtype(equation.outvars[0]))]
        for index, length in _places(equation, operands):
            if not is_traced(index) and np.ndim(index) == 0 and not 0 <= int(index) < length:
                raise ValueError(
                    f"`{name}` uses the index {int(index) - length * (int(index) < 0)}, which is "
                    f"out of range for an axis of length {length}. Indices start at 0: check it "
                    "against the prior's shape."
                )
            verdicts.append(jnp.all((index >= 0) & (index <= length - 1)))
        return bind(equation, operands)

    program.run(*lax.stop_gradient(arguments), apply=apply, frozen=True)
    return jax.tree.reduce(jnp.logical_and, verdicts, jnp.array(True))
