"""`vmap` with the mapped axis kept last, for many tiny problems on a CPU.

`jax.vmap` moves the mapped axis to the front, so a 3 × 3 product fills three SIMD lanes at best.
Here a function is traced once and replayed with that axis last in every array, the user's drift
included. Each primitive without a rule goes through `jax.vmap`, so the results are the same.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from ...base import traces
from .rules import RULES, widen

_CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "remat2": "jaxpr"}


def vmap_small(function: Callable[..., Any]) -> Callable[..., Any]:
    """Map tiny problems over the last axis of every argument and result."""
    if jax.default_backend() != "cpu":
        return jax.vmap(function, in_axes=-1, out_axes=-1)

    def mapped(*arguments: Any) -> Any:
        one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[:-1], x.dtype), arguments)
        jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(*one)
        leaves = jax.tree.leaves(arguments)
        results = replay(jaxpr, leaves, leaves[0].shape[-1])
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return mapped


def replay(jaxpr: Any, inputs: Sequence[Any], lanes: int) -> list[Any]:
    """Evaluate a jaxpr where an input with one axis too many, the last, is mapped."""
    outputs = _evaluate(jaxpr, inputs, lanes)
    return _widened(outputs, _outvars(jaxpr), [True] * len(outputs), lanes)


def _outvars(jaxpr: Any) -> list[Any]:
    return traces.open_jaxpr(jaxpr)[0].outvars


def _mapped(values: Sequence[Any], atoms: Sequence[Any]) -> list[bool]:
    return [jnp.ndim(value) > atom.aval.ndim for value, atom in zip(values, atoms, strict=True)]


def _widened(
    values: Sequence[Any], atoms: Sequence[Any], wanted: Sequence[bool], lanes: int
) -> list[Any]:
    pairs = zip(values, _mapped(values, atoms), wanted, strict=True)
    return [widen(value, lanes) if want and not has else value for value, has, want in pairs]


def _evaluate(jaxpr: Any, inputs: Sequence[Any], lanes: int) -> list[Any]:
    inner, invars, consts = traces.open_jaxpr(jaxpr)
    values = dict(zip(invars, [*consts, *inputs], strict=True))

    def read(atom: Any) -> Any:
        return atom.val if traces.is_literal(atom) else values[atom]

    for equation in inner.eqns:
        results = _apply(equation, [read(atom) for atom in equation.invars], lanes)
        values.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in inner.outvars]


def _apply(equation: Any, inputs: list[Any], lanes: int) -> list[Any]:
    name, mapped = equation.primitive.name, _mapped(inputs, equation.invars)
    if not any(mapped):
        return traces.bind(equation, inputs)
    if name in _CALLS:
        return _evaluate(equation.params[_CALLS[name]], inputs, lanes)
    if name in _CONTROL and not (name == "cond" and mapped[0]):
        return _CONTROL[name](equation, inputs, lanes)
    results = RULES[name](equation, inputs, mapped, lanes) if name in RULES else None
    return _by_vmap(equation, inputs) if results is None else results


def _by_vmap(equation: Any, inputs: Sequence[Any]) -> list[Any]:
    axes = [-1 if mapped else None for mapped in _mapped(inputs, equation.invars)]
    return jax.vmap(lambda *inputs: traces.bind(equation, inputs), axes, -1)(*inputs)


def _mapped_outputs(jaxpr: Any, mapped: Sequence[bool]) -> list[bool]:
    """Which outputs may depend on a mapped input. A step counter must not: it drives branches."""
    inner, invars, consts = traces.open_jaxpr(jaxpr)
    tainted = {id(var) for var, flag in zip(invars[len(consts) :], mapped, strict=True) if flag}
    for equation in inner.eqns:
        name, flags = equation.primitive.name, [id(atom) in tainted for atom in equation.invars]
        if name in _CALLS:
            results = _mapped_outputs(equation.params[_CALLS[name]], flags)
        elif name == "scan" and any(flags):
            results = _mapped_in_scan(equation, flags)
        else:
            results = [any(flags)] * len(equation.outvars)
        tainted.update(id(var) for var, flag in zip(equation.outvars, results, strict=True) if flag)
    return [id(atom) in tainted for atom in inner.outvars]


def _mapped_in_scan(equation: Any, mapped: Sequence[bool]) -> list[bool]:
    consts, carried = traces.scan_inputs(equation)
    flags = list(mapped)
    while True:
        outputs = _mapped_outputs(equation.params["jaxpr"], flags)
        before = flags[consts : consts + carried]
        after = [a or b for a, b in zip(before, outputs, strict=False)]
        if after == before:
            return after + outputs[carried:]
        flags[consts : consts + carried] = after


def _scan(equation: Any, inputs: list[Any], lanes: int) -> list[Any]:
    consts, carried = traces.scan_inputs(equation)
    body, carry = equation.params["jaxpr"], slice(consts, consts + carried)
    wanted = _mapped_in_scan(equation, _mapped(inputs, equation.invars))

    def step(state: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
        outputs = _evaluate(body, [*inputs[:consts], *state, *row], lanes)
        outputs = _widened(outputs, _outvars(body), wanted, lanes)
        return outputs[:carried], outputs[carried:]

    first = _widened(inputs[carry], equation.invars[carry], wanted[:carried], lanes)
    options = {name: equation.params[name] for name in ("length", "reverse", "unroll")}
    last, stacked = lax.scan(step, first, inputs[carry.stop :], **options)
    return [*last, *stacked]


def _cond(equation: Any, inputs: list[Any], lanes: int) -> list[Any]:
    def replayed(branch: Any) -> Callable[[], list[Any]]:
        return lambda: replay(branch, inputs[1:], lanes)

    return lax.switch(inputs[0], [replayed(branch) for branch in equation.params["branches"]])


def _while(equation: Any, inputs: list[Any], lanes: int) -> list[Any]:
    params = equation.params
    split = params["cond_nconsts"]
    start = split + params["body_nconsts"]

    def going(state: list[Any]) -> Any:
        return replay(params["cond_jaxpr"], [*inputs[:split], *state], lanes)[0]

    def step(state: list[Any]) -> list[Any]:
        new, go = replay(params["body_jaxpr"], [*inputs[split:start], *state], lanes), going(state)
        # A finished lane holds still, so that no result depends on its neighbours.
        pairs = zip(new, state, strict=True)
        return [lax.select(jnp.broadcast_to(go, old.shape), value, old) for value, old in pairs]

    first = _widened(inputs[start:], equation.invars[start:], [True] * len(inputs[start:]), lanes)
    return lax.while_loop(lambda state: going(state).any(), step, first)


def _custom_jvp(equation: Any, inputs: list[Any], lanes: int) -> list[Any]:
    @jax.custom_jvp
    def replayed(*inputs: Any) -> list[Any]:
        return replay(equation.params["call_jaxpr"], inputs, lanes)

    @replayed.defjvp
    def _(primals: Any, tangents: Any) -> Any:
        def rule(primals: Any, tangents: Any) -> Any:
            return jax.jvp(lambda *inputs: traces.bind(equation, inputs), primals, tangents)

        return vmap_small(rule)(primals, tangents)

    return replayed(*_widened(inputs, equation.invars, [True] * len(inputs), lanes))


def _linear_solve(equation: Any, inputs: list[Any], lanes: int) -> list[Any]:
    jaxprs, counts = equation.params["jaxprs"], equation.params["const_lengths"]
    ends = list(itertools.accumulate(counts, initial=0))
    right = slice(ends[-1], None)
    if jaxprs.transpose_solve is None or len(equation.outvars) != len(inputs[right]):
        return _by_vmap(equation, inputs)

    def replayed(name: str) -> Callable[..., list[Any]]:
        place = jaxprs._fields.index(name)
        consts = inputs[ends[place] : ends[place + 1]]
        return lambda *arguments: replay(jaxprs[place], [*consts, *arguments[-1]], lanes)

    wide = _widened(inputs[right], equation.invars[right], [True] * len(inputs[right]), lanes)
    solves = replayed("solve"), replayed("transpose_solve")
    return lax.custom_linear_solve(replayed("matvec"), wide, *solves)


_CONTROL = {
    "scan": _scan,
    "cond": _cond,
    "while": _while,
    "custom_jvp_call": _custom_jvp,
    "custom_linear_solve": _linear_solve,
}
