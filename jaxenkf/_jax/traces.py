"""All reading of JAX's traces, so that a change in JAX touches one file."""

import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core
from jaxtyping import PyTree

from .fingerprints import host_array

_TURNS_OF_A_WHILE = 8  # a guess, for estimates of work alone


Tree = TypeVar("Tree")
Equation: TypeAlias = core.JaxprEqn
Jaxpr: TypeAlias = core.ClosedJaxpr | core.Jaxpr
Var: TypeAlias = core.Var
Atom: TypeAlias = core.Var | core.Literal
Value: TypeAlias = PyTree
"""What an atom stands for: an array, a tracer or a Python number."""
Structure: TypeAlias = PyTree
"""A `PyTreeDef`, which type checkers cannot see."""
Known: TypeAlias = dict[core.Var, Value]
Apply: TypeAlias = Callable[[Equation, list[Value]], list[Value]]

with jax.core.eval_context():
    _UNTRANSFORMED = core.get_opaque_trace_state()


def under_transformation() -> bool:
    """Whether the caller runs inside `jit`, `vmap`, `grad` or the like."""
    return core.get_opaque_trace_state() != _UNTRANSFORMED


def is_traced(tree: PyTree) -> bool:
    if type(tree) is np.ndarray:
        return False
    return any(map(_is_tracer_class, map(type, jax.tree_util.tree_leaves(tree))))


@functools.lru_cache(256)
def _is_tracer_class(kind: type) -> bool:
    return issubclass(kind, jax.core.Tracer)


def varying_axes(value: Value) -> frozenset[str]:
    """The axes of a `shard_map` along which JAX has noted that a value differs."""
    kind = jax.typeof(value)
    return getattr(getattr(kind, "manual_axis_type", None), "varying", frozenset())


def open_jaxpr(jaxpr: Jaxpr) -> tuple[core.Jaxpr, list[core.Var], list[Value]]:
    """A jaxpr, its inputs with the constants first, and the constants' values."""
    consts = list(getattr(jaxpr, "consts", ()))
    inner: Value = getattr(jaxpr, "jaxpr", jaxpr)
    return inner, [*inner.constvars, *inner.invars], consts


def inputs(jaxpr: Jaxpr) -> list[core.Var]:
    """Without the constants."""
    _, variables, consts = open_jaxpr(jaxpr)
    return variables[len(consts) :]


def outputs(jaxpr: Jaxpr) -> list[Atom]:
    return open_jaxpr(jaxpr)[0].outvars


def as_function(jaxpr: core.ClosedJaxpr) -> Callable[..., list[Value]]:
    return core.jaxpr_as_fun(jaxpr)


def is_jaxpr(value: object) -> bool:
    return isinstance(value, core.ClosedJaxpr | core.Jaxpr)


def is_literal(atom: Atom) -> bool:
    return isinstance(atom, core.Literal)


def value_of(atom: Atom, values: Known) -> Value:
    return atom.val if isinstance(atom, core.Literal) else values[atom]


def bind(equation: Equation, inputs: Sequence[Value]) -> list[Value]:
    """Apply an equation's primitive to new inputs."""
    primitive = equation.primitive
    with equation.ctx.manager:
        result = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
    return list(result) if primitive.multiple_results else [result]


def run_equations(equations: Iterable[Equation], values: Known, apply: Apply = bind) -> None:
    """Add the results of each to `values`."""
    for equation in equations:
        results = apply(equation, [value_of(atom, values) for atom in equation.invars])
        values.update(zip(equation.outvars, results, strict=True))


def evaluate(
    jaxpr: Jaxpr, inputs: Sequence[Value], apply: Apply = bind, consts: list[Value] | None = None
) -> list[Value]:
    """Its outputs, with each equation done by `apply`, and other `consts` if they are given."""
    inner, variables, own = open_jaxpr(jaxpr)
    values = dict(zip(variables, [*(consts or own), *inputs], strict=True))
    run_equations(inner.eqns, values, apply)
    return [value_of(atom, values) for atom in inner.outvars]


def inner_jaxprs(equation: Equation) -> Iterator[Jaxpr]:
    return core.jaxprs_in_params(equation.params)


def scan_inputs(equation: Equation) -> tuple[int, int]:
    """How many of a scan's inputs are constants, and how many are carried."""
    if "num_consts" in equation.params:
        return equation.params["num_consts"], equation.params["num_carry"]
    consts, carry, _ = equation.params["ft_in"].unpack()
    return len(consts), len(carry)


def name(equation: Equation) -> str:
    """Newer JAX keeps some of `jax.numpy` whole, as objects that one primitive calls."""
    inner = equation.params.get("_prim")
    return equation.primitive.name if inner is None else type(inner).__name__


def parameters(equation: Equation) -> dict[str, object]:
    return getattr(equation.params.get("_prim"), "params", equation.params)


def called_name(equation: Equation) -> str | None:
    """The name of the jitted function that an equation calls."""
    return equation.params["name"] if equation.primitive.name == "jit" else None


def calls_host(equation: Equation) -> bool:
    return "callback" in equation.params or equation.primitive.name == "debug_print"


def host_function(equation: Equation) -> Callable[..., object] | None:
    """The Python function whose results an equation takes from the host."""
    callback = equation.params.get("callback") if equation.outvars else None
    return getattr(callback, "callback_func", callback)


def equations(
    jaxpr: Jaxpr, repeats: int = 1, *, skip: Callable[[Equation], bool] | None = None
) -> Iterator[tuple[Equation, int]]:
    """Every equation at any depth, with about how often the loops around it repeat it."""
    for equation in open_jaxpr(jaxpr)[0].eqns:
        if skip and skip(equation):
            continue
        yield equation, repeats
        turns = _TURNS_OF_A_WHILE if name(equation) == "while" else 1
        turns = equation.params["length"] if name(equation) == "scan" else turns
        for inner in inner_jaxprs(equation):
            yield from equations(inner, repeats * turns, skip=skip)


def shape(atom: Atom) -> tuple[int, ...]:
    return getattr(atom.aval, "shape", ())


def dtype(atom: Atom) -> np.dtype:
    return getattr(atom.aval, "dtype", np.dtype(float))


def shape_of(atom: Atom) -> jax.ShapeDtypeStruct:
    is_weak = getattr(atom.aval, "weak_type", False)
    return jax.ShapeDtypeStruct(shape(atom), dtype(atom), weak_type=is_weak)


def size(atom: Atom) -> int:
    return math.prod(shape(atom))


def nbytes(atom: Atom) -> int:
    return size(atom) * getattr(dtype(atom), "itemsize", 8)


class TracedFunction:
    """`function`, traced on arguments like these."""

    def __init__(self, function: Callable[..., PyTree], *arguments: PyTree) -> None:
        trace = jax.make_jaxpr(lambda *given: function(*given), return_shape=True)  # never cached
        self._jaxpr, self.result = trace(*arguments)
        self._counts = [len(jax.tree.leaves(argument)) for argument in arguments]
        self._body, self._inputs, self._constants = open_jaxpr(self._jaxpr)

    def _equations(self) -> Iterator[Equation]:
        return (equation for equation, _ in equations(self._jaxpr))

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
        literals = [atom.val for atom in used if is_literal(atom)]
        known = (value for value in (*self._constants, *literals) if not is_traced(value))
        return [host_array(x) for x in known if eqx.is_array_like(x)]

    def run(self, *arguments: PyTree, apply: Apply = bind, frozen: bool = False) -> PyTree:
        """Evaluate it, each operation by `apply`. If `frozen`, its constants get no gradient."""
        constants = [
            lax.stop_gradient(x) if frozen and is_traced(x) else x for x in self._constants
        ]

        def opened(equation: Equation, operands: list[PyTree]) -> list[PyTree]:
            if equation.primitive.name == "jit":
                return evaluate(equation.params["jaxpr"], operands, opened)
            return apply(equation, operands)

        results = evaluate(self._jaxpr, jax.tree.leaves(arguments), opened, constants)
        return jax.tree.structure(self.result).unflatten(results)


def on_each_shard(function: Callable[..., Tree], *arguments: PyTree) -> Tree:
    """Call a function of arrays in which no shard talks to another.

    It is traced as for one shard, and all that goes in or comes out is marked as varying.
    """
    is_inside = jax.sharding.get_abstract_mesh().manual_axes
    leaves = jax.tree.leaves(arguments) if is_inside else []
    if not (axes := frozenset().union(*map(varying_axes, leaves))):
        return function(*arguments)

    def pulled_back(arguments: PyTree, changes: PyTree) -> PyTree:
        results, pull = jax.vjp(function, *arguments)
        return _inexact(pull(jax.tree.map(_or_unchanging, results, changes)))

    @jax.custom_vjp
    def run(arguments: PyTree) -> Tree:
        return _as_for_one(axes, function, *arguments)

    run.defvjp(
        lambda arguments: (run(arguments), arguments),
        lambda arguments, changes: (_as_for_one(axes, pulled_back, arguments, _inexact(changes)),),
    )
    return run(jax.tree.map(functools.partial(_marked, axes), arguments))


def _as_for_one(axes: frozenset[str], function: Callable[..., Tree], *arguments: PyTree) -> Tree:
    bare = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), arguments)
    jaxpr, shapes = jax.make_jaxpr(jax.jit(function), return_shape=True)(*bare)
    results = as_function(jaxpr)(*jax.tree.leaves(arguments))
    return jax.tree.structure(shapes).unflatten(_marked(axes, result) for result in results)


def _marked(axes: frozenset[str], array: Value) -> Value:
    missing = tuple(sorted(axes - varying_axes(array)))
    return jax.lax.pcast(jnp.asarray(array), missing, to="varying") if missing else array


def _inexact(changes: PyTree) -> PyTree:
    return jax.tree.map(lambda x: None if x.dtype == jax.dtypes.float0 else x, changes)


def _or_unchanging(result: Value, change: Value | None) -> Value:
    return np.zeros(result.shape, jax.dtypes.float0) if change is None else change
