"""A user's function as a list of operations, which can be read and run again in another way."""

from collections.abc import Iterator
from typing import Any, TypeAlias

import equinox as eqx
import jax
import numpy as np
from jax import lax

from . import traces
from .fingerprints import host_array
from .parts import is_traced
from .traces import Apply
from .types import PyTree, UserFunction

Equation: TypeAlias = Any
"""One operation of a trace."""


class Program:
    """`function`, traced on arguments like these."""

    def __init__(self, function: UserFunction, *arguments: PyTree) -> None:
        trace = jax.make_jaxpr(lambda *given: function(*given), return_shape=True)  # never cached
        self._jaxpr, self.result = trace(*arguments)
        self._counts = [len(jax.tree.leaves(argument)) for argument in arguments]
        self._body, self._inputs, self._constants = traces.open_jaxpr(self._jaxpr)

    def _equations(self) -> Iterator[Equation]:
        return (equation for equation, _ in traces.equations(self._jaxpr))

    def uses(self, *names: str) -> bool:
        """Whether the name of some operation, at any depth, holds one of these."""
        return any(name in each.primitive.name for each in self._equations() for name in names)

    @property
    def is_pure(self) -> bool:
        """Whether nobody could tell that it was run once more."""
        return not self._body.effects and not self.uses("callback")

    def reads(self, position: int) -> bool:
        """Whether the result depends on the argument at this position."""
        start = len(self._constants) + sum(self._counts[:position])
        reached = {id(variable) for variable in self._inputs[start:][: self._counts[position]]}
        for equation in self._body.eqns:
            if any(id(atom) in reached for atom in equation.invars):
                reached.update(map(id, equation.outvars))
        return any(id(atom) in reached for atom in self._body.outvars)

    def numbers(self) -> list[np.ndarray]:
        """The numbers that were fixed when it was traced."""
        atoms = (atom for equation in self._equations() for atom in equation.invars)
        used: list[PyTree] = [*atoms, *self._body.outvars]
        literals = [atom.val for atom in used if traces.is_literal(atom)]
        known = (value for value in (*self._constants, *literals) if not is_traced(value))
        return [host_array(x) for x in known if eqx.is_array_like(x)]

    def run(self, *arguments: PyTree, apply: Apply = traces.bind, frozen: bool = False) -> PyTree:
        """Evaluate it, each operation by `apply`. If `frozen`, its constants get no gradient."""
        constants = [
            lax.stop_gradient(x) if frozen and is_traced(x) else x for x in self._constants
        ]

        def opened(equation: Equation, operands: list[PyTree]) -> list[PyTree]:
            if equation.primitive.name == "jit":
                return traces.evaluate(equation.params["jaxpr"], operands, opened)
            return apply(equation, operands)

        results = traces.evaluate(self._jaxpr, jax.tree.leaves(arguments), opened, constants)
        return jax.tree.structure(self.result).unflatten(results)
