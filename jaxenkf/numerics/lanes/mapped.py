"""Which values differ between lanes. A step counter must not: it drives loops and branches."""

from collections.abc import Sequence
from typing import NamedTuple

from ...base import traces
from ...base.traces import Equation, Jaxpr
from .rare import is_rare_branch, is_shared_flag

CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "remat2": "jaxpr"}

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
