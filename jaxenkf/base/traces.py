"""Everything that reads JAX's traces, so that a change in JAX touches one module."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax.core
from jax.extend import core

with jax.core.eval_context():
    _UNTRANSFORMED = core.get_opaque_trace_state()


def under_transformation() -> bool:
    """Whether the caller runs inside `jit`, `vmap`, `grad` or the like."""
    return core.get_opaque_trace_state() != _UNTRANSFORMED


def open_jaxpr(jaxpr: Any) -> tuple[Any, list[Any], list[Any]]:
    """A jaxpr, its inputs with the constants first, and the constants' values."""
    consts = list(getattr(jaxpr, "consts", ()))
    inner = getattr(jaxpr, "jaxpr", jaxpr)
    return inner, [*inner.constvars, *inner.invars], consts


def as_function(jaxpr: Any) -> Callable[..., list[Any]]:
    return core.jaxpr_as_fun(jaxpr)


def is_literal(atom: Any) -> bool:
    return isinstance(atom, core.Literal)


def bind(equation: Any, inputs: Sequence[Any]) -> list[Any]:
    """Apply an equation's primitive to new inputs."""
    primitive = equation.primitive
    with equation.ctx.manager:
        result = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
    return list(result) if primitive.multiple_results else [result]


def scan_inputs(equation: Any) -> tuple[int, int]:
    """How many of a scan's inputs are constants, and how many are carried."""
    if "num_consts" in equation.params:
        return equation.params["num_consts"], equation.params["num_carry"]
    consts, carry, _ = equation.params["ft_in"].unpack()
    return len(consts), len(carry)


def equations(jaxpr: Any, repeats: int = 1) -> Iterator[tuple[Any, int]]:
    """Every equation at any depth, with how often the scans around it repeat it."""
    for equation in open_jaxpr(jaxpr)[0].eqns:
        yield equation, repeats
        length = equation.params["length"] if equation.primitive.name == "scan" else 1
        for inner in core.jaxprs_in_params(equation.params):
            yield from equations(inner, repeats * length)


def size(atom: Any) -> int:
    return math.prod(getattr(atom.aval, "shape", ()))


def nbytes(atom: Any) -> int:
    return size(atom) * getattr(getattr(atom.aval, "dtype", None), "itemsize", 8)
