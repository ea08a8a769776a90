"""`vmap` with the mapped axis kept last, for many tiny problems on a CPU.

`jax.vmap` moves the mapped axis to the front, so a 3 × 3 product fills three SIMD lanes at best.
Here a function is traced once and replayed with that axis last in every array, the user's drift
included. That is done only if every primitive in it is known.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree

from . import traces
from .hints import anywhere_mapped, is_rare_branch, is_shared_flag, materialize
from .internals import or_else
from .lane_rules import RULES, Values, widen
from .paths import paths
from .traces import Atom, Equation, Jaxpr, Value

CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "remat2": "jaxpr", "custom_vmap_call": "call"}
_CONTROL_FLOW = "cond custom_jvp_call custom_linear_solve scan while"
# These have no rule of ours. Each is a pure function of its inputs, and goes through `vmap` alone.
_PURE = """
acos acosh argmax argmin asin asinh atan atanh bessel_i0e bessel_i1e cbrt cholesky cholesky_update
clz conj conv_general_dilated cumlogsumexp cummax cummin cumprod cumsum custom_vjp_call device_put
digamma eigh empty empty2 eq_to erfc exp2 fft gather geqp3 geqrf householder_product igamma igammac
iota le_to lgamma log2 lt_to lu lu_pivots_to_permutation mulhi name nextafter one_minus_square ormqr
pad platform_index polygamma population_count qr random_bits random_fold_in random_gamma random_seed
random_split random_unwrap random_wrap reduce_precision reduce_prod reduce_window_max
reduce_window_min reduce_window_sum reduce_xor regularized_incomplete_beta scatter scatter-add
scatter-max scatter-min scatter-mul scatter-sub sort stage svd symmetric_product threefry2x32 tile
top_k triangular_solve tridiagonal_solve zeta Einsum Frexp Ldexp Nonzero SearchSorted
"""


Flags = Sequence[bool]


class Loop(NamedTuple):
    """Where the inputs of a `while` lie."""

    test: slice
    body: slice
    carry: slice

    @staticmethod
    def of(equation: Equation) -> "Loop":
        split = equation.params["cond_nconsts"]
        start = split + equation.params["body_nconsts"]
        return Loop(slice(split), slice(split, start), slice(start, None))


def mapped_outputs(jaxpr: Jaxpr, mapped: Flags) -> list[bool]:
    """Which outputs may depend on a mapped input."""
    inner, invars, consts = traces.open_jaxpr(jaxpr)
    tainted = {id(var) for var, flag in zip(invars[len(consts) :], mapped, strict=True) if flag}
    for equation in inner.eqns:
        results = mapped_results(equation, [id(atom) in tainted for atom in equation.invars])
        tainted.update(id(var) for var, flag in zip(equation.outvars, results, strict=True) if flag)
    return [id(atom) in tainted for atom in inner.outvars]


def mapped_results(equation: Equation, mapped: Flags) -> list[bool]:
    name = equation.primitive.name
    if not any(mapped) or is_shared_flag(equation):
        return [False] * len(equation.outvars)
    if name in CALLS and not is_rare_branch(equation):
        return mapped_outputs(equation.params[CALLS[name]], mapped)
    if name == "scan":
        return _settled(equation.params["jaxpr"], mapped, *traces.scan_inputs(equation))
    if name == "while":
        return mapped_in_while(equation, mapped)[0]
    if name == "cond" and not mapped[0]:
        branches = [mapped_outputs(branch, mapped[1:]) for branch in equation.params["branches"]]
        return [any(flags) for flags in zip(*branches, strict=True)]
    return [True] * len(equation.outvars)


def mapped_in_while(equation: Equation, mapped: Flags) -> tuple[list[bool], bool]:
    """Which carried values are mapped, and whether lanes can stop at different turns."""
    loop = Loop.of(equation)
    consts, carry = mapped[loop.body], mapped[loop.carry]
    carry = _settled(equation.params["body_jaxpr"], [*consts, *carry], len(consts), len(carry))
    [apart] = mapped_outputs(equation.params["cond_jaxpr"], [*mapped[loop.test], *carry])
    return [flag or apart for flag in carry], apart


def _settled(body: Jaxpr, mapped: Flags, consts: int, carried: int) -> list[bool]:
    """The outputs of a loop's body, once no further carried value becomes mapped."""
    flags, carry = list(mapped), slice(consts, consts + carried)
    while True:
        outputs = mapped_outputs(body, flags)
        after = [a or b for a, b in zip(flags[carry], outputs, strict=False)]
        if after == flags[carry]:
            return after + outputs[carried:]
        flags[carry] = after


_KNOWN = frozenset([*RULES, *CALLS, *_CONTROL_FLOW.split(), *_PURE.split()])


@or_else(lambda _: False)
def fits_lanes(jaxpr: traces.Jaxpr) -> bool:
    return not unsupported_primitives(jaxpr)


def unsupported_primitives(jaxpr: traces.Jaxpr) -> set[str]:
    """The names of the primitives that keep a program off the lanes."""
    found = traces.equations(jaxpr, skip=lambda e: is_rare_branch(e) or is_shared_flag(e))
    return {traces.name(equation) for equation, _ in found if not _is_known(equation)}


def _is_known(equation: traces.Equation) -> bool:
    name, atoms = traces.name(equation), [*equation.invars, *equation.outvars]
    if name not in _KNOWN or any(map(_is_narrow_float, atoms)):
        return False
    if name == "bitcast_convert_type":  # between widths, it adds or removes the last axis
        return traces.shape(atoms[0]) == traces.shape(atoms[-1])
    return True


def _is_narrow_float(atom: traces.Atom) -> bool:
    """XLA sums these in higher precision, and our written-out sums do not."""
    dtype = traces.dtype(atom)
    return jnp.issubdtype(dtype, jnp.floating) and dtype.itemsize < 4


def vmap_small(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Map tiny problems over the last axis of every argument and result."""
    plain = jax.vmap(function, in_axes=-1, out_axes=-1)

    def mapped(*arguments: PyTree) -> PyTree:
        one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[:-1], x.dtype), arguments)
        jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(*one)
        leaves = jax.tree.leaves(arguments)
        results = on_lanes(jaxpr, leaves, leaves[0].shape[-1])
        if results is None:
            return plain(*arguments)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return mapped if paths().tuned else plain


@or_else(lambda *_: None)
def on_lanes(jaxpr: Jaxpr, inputs: Values, lanes: int) -> Values | None:
    """`replay`, or `None` for a program that cannot go there."""
    return replay(jaxpr, inputs, lanes) if fits_lanes(jaxpr) else None


def replay(jaxpr: Jaxpr, inputs: Values, lanes: int, wanted: Flags | None = None) -> Values:
    """Evaluate a jaxpr where an input with one axis too many, the last, is mapped.

    The `wanted` outputs, by default all, come mapped even if they are the same on every lane.
    """
    return _widened(_evaluate(jaxpr, inputs, lanes), traces.outputs(jaxpr), lanes, wanted)


def _mapped(values: Values, atoms: Sequence[Atom]) -> list[bool]:
    return [jnp.ndim(x) > len(traces.shape(atom)) for x, atom in zip(values, atoms, strict=True)]


def _widened(
    values: Values, atoms: Sequence[Atom], lanes: int, wanted: Flags | None = None
) -> Values:
    wanted = [True] * len(values) if wanted is None else wanted
    triples = zip(values, _mapped(values, atoms), wanted, strict=True)
    return [widen(value, lanes) if want and not has else value for value, has, want in triples]


def _evaluate(jaxpr: Jaxpr, inputs: Values, lanes: int) -> Values:
    inner, invars, consts = traces.open_jaxpr(jaxpr)
    values = dict(zip(invars, [*consts, *inputs], strict=True))
    transposes = {id(e.outvars[0]): e for e in inner.eqns if e.primitive.name == "transpose"}

    def read(atom: Atom) -> Value:
        return traces.value_of(atom, values)

    def stored(atom: Atom) -> Value:
        """A product reads each entry of a factor many times. A transpose costs it nothing."""
        if transpose := transposes.get(id(atom)):
            return _apply(transpose, [stored(transpose.invars[0])], lanes)[0]
        return materialize(read(atom))

    for equation in inner.eqns:
        operands = [read(atom) for atom in equation.invars]
        if equation.primitive.name == "dot_general" and any(_mapped(operands, equation.invars)):
            operands = [stored(atom) for atom in equation.invars]
        results = _apply(equation, operands, lanes)
        values.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in inner.outvars]


def _apply(equation: Equation, inputs: Values, lanes: int) -> Values:
    name, mapped = equation.primitive.name, _mapped(inputs, equation.invars)
    if not any(mapped):
        return traces.bind(equation, inputs)
    if is_shared_flag(equation):
        return [anywhere_mapped(jnp.any(inputs[0]))]
    if is_rare_branch(equation):
        return _lane_by_lane(equation, inputs, mapped)
    if name in CALLS:
        return _evaluate(equation.params[CALLS[name]], inputs, lanes)
    if name in _CONTROL and not (name == "cond" and mapped[0]):
        return _CONTROL[name](equation, inputs, lanes)
    results = RULES[name](equation, inputs, mapped, lanes) if name in RULES else None
    return _by_vmap(equation, inputs) if results is None else results


def _by_vmap(equation: Equation, inputs: Values) -> Values:
    axes = [-1 if mapped else None for mapped in _mapped(inputs, equation.invars)]
    return jax.vmap(lambda *inputs: traces.bind(equation, inputs), axes, -1)(*inputs)


def _lane_by_lane(equation: Equation, inputs: Values, mapped: Flags) -> Values:
    """The lanes stay last: after a transpose here, XLA would transpose on the usual path too."""
    lanes = inputs[list(mapped).index(True)].shape[-1]

    def one(results: Values, lane: Value) -> tuple[Values, None]:
        pairs = zip(inputs, mapped, strict=True)
        own = [jnp.asarray(x)[..., lane] if has else x for x, has in pairs]
        pairs = zip(results, traces.bind(equation, own), strict=True)
        return [lax.dynamic_update_index_in_dim(x, new, lane, x.ndim - 1) for x, new in pairs], None

    blank = [jnp.zeros((*traces.shape(x), lanes), traces.dtype(x)) for x in equation.outvars]
    return lax.scan(one, blank, jnp.arange(lanes))[0]


def _scan(equation: Equation, inputs: Values, lanes: int) -> Values:
    consts, carried = traces.scan_inputs(equation)
    body, carry = equation.params["jaxpr"], slice(consts, consts + carried)
    wanted = mapped_results(equation, _mapped(inputs, equation.invars))

    def step(state: Values, row: Values) -> tuple[Values, Values]:
        outputs = replay(body, [*inputs[:consts], *state, *row], lanes, wanted)
        return outputs[:carried], outputs[carried:]

    first = _widened(inputs[carry], equation.invars[carry], lanes, wanted[:carried])
    options = {name: equation.params[name] for name in ("length", "reverse", "unroll")}
    last, stacked = lax.scan(step, first, inputs[carry.stop :], **options)
    return [*last, *stacked]


def _cond(equation: Equation, inputs: Values, lanes: int) -> Values:
    wanted = mapped_results(equation, _mapped(inputs, equation.invars))

    def replayed(branch: Jaxpr) -> Callable[[], Values]:
        return lambda: replay(branch, inputs[1:], lanes, wanted)

    if equation.params.get("branches_platforms"):  # only one of them may be lowered
        results = _by_vmap(equation, inputs)
        return [x if want else x[..., 0] for x, want in zip(results, wanted, strict=True)]
    return lax.switch(inputs[0], [replayed(branch) for branch in equation.params["branches"]])


def _while(equation: Equation, inputs: Values, lanes: int) -> Values:
    loop, test, body = Loop.of(equation), *(equation.params[f"{x}_jaxpr"] for x in ("cond", "body"))
    wanted, apart = mapped_in_while(equation, _mapped(inputs, equation.invars))
    # A loop that has been through `vmap` tests each entry of its own leading axes.
    own_axes = len(traces.shape(traces.outputs(test)[0]))

    def going(state: Values) -> Value:
        return replay(test, [*inputs[loop.test], *state], lanes, [apart])[0]

    def held(go: Value, new: Value, old: Value) -> Value:
        axes = (*range(own_axes), *[old.ndim - 1] * apart)
        return lax.select(lax.broadcast_in_dim(go, old.shape, axes), new, old)

    def step(state: Values) -> Values:
        new = replay(body, [*inputs[loop.body], *state], lanes, wanted)
        if not (apart or own_axes):
            return new
        go = going(state)  # what has finished holds still, so that it depends on no neighbour
        return [held(go, *pair) for pair in zip(new, state, strict=True)]

    first = _widened(inputs[loop.carry], equation.invars[loop.carry], lanes, wanted)
    return lax.while_loop(lambda state: jnp.any(going(state)), step, first)


def _custom_jvp(equation: Equation, inputs: Values, lanes: int) -> Values:
    @jax.custom_jvp
    def replayed(*inputs: Value) -> Values:
        return replay(equation.params["call_jaxpr"], list(inputs), lanes)

    @replayed.defjvp
    def _(primals: PyTree, tangents: PyTree) -> PyTree:
        def rule(primals: PyTree, tangents: PyTree) -> PyTree:
            return jax.jvp(lambda *inputs: traces.bind(equation, inputs), primals, tangents)

        return vmap_small(rule)(primals, tangents)

    return replayed(*_widened(inputs, equation.invars, lanes))


def _linear_solve(equation: Equation, inputs: Values, lanes: int) -> Values:
    jaxprs, counts = equation.params["jaxprs"], equation.params["const_lengths"]
    ends = list(itertools.accumulate(counts, initial=0))
    right = slice(ends[-1], None)
    if jaxprs.transpose_solve is None or len(equation.outvars) != len(inputs[right]):
        return _by_vmap(equation, inputs)

    def replayed(name: str) -> Callable[..., Values]:
        place = jaxprs._fields.index(name)
        consts = inputs[ends[place] : ends[place + 1]]
        return lambda *arguments: replay(jaxprs[place], [*consts, *arguments[-1]], lanes)

    wide = _widened(inputs[right], equation.invars[right], lanes)
    solves = replayed("solve"), replayed("transpose_solve")
    return lax.custom_linear_solve(replayed("matvec"), wide, *solves)


_CONTROL = {
    "scan": _scan,
    "cond": _cond,
    "while": _while,
    "custom_jvp_call": _custom_jvp,
    "custom_linear_solve": _linear_solve,
}
