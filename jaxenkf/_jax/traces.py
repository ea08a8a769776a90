"""Read a jaxpr: its equations, their operands, and the programs nested in them."""

import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .internals import call_jaxpr
from .internals import under_transformation as under_transformation

_TURNS_OF_A_WHILE = 8  # a guess, for estimates of work alone


Tree = TypeVar("Tree")
if TYPE_CHECKING:
    from jax.extend import core

    Equation: TypeAlias = core.JaxprEqn
    Jaxpr: TypeAlias = core.ClosedJaxpr | core.Jaxpr
    Var: TypeAlias = core.Var
    Atom: TypeAlias = core.Var | core.Literal
else:  # they are told apart by their attributes, so JAX may move or rename the classes
    Equation = Jaxpr = Var = Atom = object
Value: TypeAlias = PyTree
"""What an atom stands for: an array, a tracer or a Python number."""
Structure: TypeAlias = PyTree
"""A `PyTreeDef`, which type checkers cannot see."""
Known: TypeAlias = dict[Var, Value]
Apply: TypeAlias = Callable[[Equation, list[Value]], list[Value]]


def is_traced(tree: PyTree) -> bool:
    if type(tree) is np.ndarray:
        return False
    return any(map(_is_tracer_class, map(type, jax.tree_util.tree_leaves(tree))))


@functools.lru_cache(256)
def _is_tracer_class(kind: type) -> bool:
    return any(x.__name__ == "Tracer" and x.__module__.startswith("jax.") for x in kind.__mro__)


def varying_axes(value: Value) -> frozenset[str]:
    """The axes of a `shard_map` along which JAX has noted that a value differs."""
    kind = jax.typeof(value)
    return getattr(getattr(kind, "manual_axis_type", None), "varying", frozenset())


def open_jaxpr(jaxpr: Jaxpr) -> tuple["core.Jaxpr", list[Var], list[Value]]:
    """A jaxpr, its inputs with the constants first, and the constants' values."""
    consts = list(getattr(jaxpr, "consts", ()))
    inner: Value = getattr(jaxpr, "jaxpr", jaxpr)
    return inner, [*inner.constvars, *inner.invars], consts


def inputs(jaxpr: Jaxpr) -> list[Var]:
    """Without the constants."""
    _, variables, consts = open_jaxpr(jaxpr)
    return variables[len(consts) :]


def outputs(jaxpr: Jaxpr) -> list[Atom]:
    return open_jaxpr(jaxpr)[0].outvars


def is_jaxpr(value: object) -> bool:
    return hasattr(value, "outvars") or hasattr(value, "eqns")


def is_literal(atom: Atom) -> bool:
    return hasattr(atom, "val")


def value_of(atom: Value, values: Known) -> Value:
    return atom.val if is_literal(atom) else values[atom]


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
    for value in parameters(equation).values():
        for each in value if isinstance(value, tuple | list) else [value]:
            inner: Value = getattr(each, "jaxpr", each)  # some are wrapped
            yield from [each if is_jaxpr(each) else inner] * is_jaxpr(inner)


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


def parameters(equation: Equation) -> dict[str, Value]:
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


def is_check(equation: Equation) -> bool:
    """Whether it is Equinox's `error_if`, which calls the host only to raise."""
    return getattr(host_function(equation), "__module__", "") == "equinox._errors"


def equations(
    jaxpr: Jaxpr, repeats: int = 1, *, skip: Callable[[Equation], bool] | None = None
) -> Iterator[tuple[Equation, int]]:
    """Every equation at any depth, with about how often the loops around it repeat it."""
    for equation in open_jaxpr(jaxpr)[0].eqns:
        if skip and skip(equation):
            continue
        yield equation, repeats
        turns = _TURNS_OF_A_WHILE if name(equation) == "while" else 1
        turns = parameters(equation).get("length") or turns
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
    results = call_jaxpr(jaxpr, jax.tree.leaves(arguments))
    return jax.tree.structure(shapes).unflatten(_marked(axes, result) for result in results)


def _marked(axes: frozenset[str], array: Value) -> Value:
    missing = tuple(sorted(axes - varying_axes(array)))
    return jax.lax.pcast(jnp.asarray(array), missing, to="varying") if missing else array


def _inexact(changes: PyTree) -> PyTree:
    return jax.tree.map(lambda x: None if x.dtype == jax.dtypes.float0 else x, changes)


def _or_unchanging(result: Value, change: Value | None) -> Value:
    return np.zeros(result.shape, jax.dtypes.float0) if change is None else change
