"""A user's function as the kernels call it: on flat states, member by member."""

import dataclasses
import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...base.checks import as_floats
from ...base.faults import Code, Doubt, combined, finite, unless
from ...base.parts import Static
from ...base.programs import Program
from ...base.types import PyTree, Scalar, State, UserFunction, Vector
from ...records.layout import Layout
from ...replicates.watch import is_external
from ..outside.simulator import members_may_fail
from .gradients import around_failures, around_nan
from .indices import INDEXING, in_range
from .signatures import call

_ROUNDING_OF_A_STEP = 0.1
_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Context:
    """How a model is about to be run.

    Attributes:
        inputs: Any one row of `inputs`, for its shapes.
        differentiated: Whether a gradient may be taken.
        longest: No gap between two times is longer. Only a gradient needs to know.
        may_fail: Whether members that fail are replaced.
        columns: The labels of the record's columns, if it has any.
        held: One row of the `inputs` that drive the dynamics, if those have another form.
    """

    inputs: PyTree = None
    differentiated: bool = dataclasses.field(default=False, metadata=_STATIC)
    longest: float | None = dataclasses.field(default=None, metadata=_STATIC)
    may_fail: bool = dataclasses.field(default=False, metadata=_STATIC)
    columns: Static | None = None
    held: PyTree = None

    @property
    def of_dynamics(self) -> "Context":
        return self if self.held is None else dataclasses.replace(self, inputs=self.held)

    @property
    def names(self) -> np.ndarray | None:
        return None if self.columns is None else self.columns.value


class FlatFunction:
    """A function of some times, then perhaps of a state and a key, whose result is one array.

    Args:
        read: Turns what the user returns into that array.
        times: How many times it takes.
        layout: The state's form, if it takes a state.
        keyed: Whether it takes a key.
        may_be_missing: Whether a NaN in its result may go unused.
    """

    def __init__(
        self,
        name: str,
        function: UserFunction,
        read: Callable[[PyTree], Array],
        context: Context,
        *,
        times: int = 1,
        layout: Layout | None = None,
        keyed: bool = False,
        may_be_missing: bool = False,
    ) -> None:
        def plain(times: tuple[Scalar, ...], inputs: PyTree, *own: Array) -> Array:
            if own and is_external(function):  # it skips a state that is all NaN
                own = (jnp.where(finite(own[0]), own[0], jnp.nan), *own[1:])
            arguments = () if layout is None else (layout.unflatten(own[0]), *own[1:])
            with members_may_fail(context.may_fail):
                return read(call(name, function, *times, *arguments, inputs=inputs))

        scalar = jax.ShapeDtypeStruct((), jnp.result_type(float))
        own = [] if layout is None else [jax.ShapeDtypeStruct((layout.size,), scalar.dtype)]
        own += [jax.eval_shape(_any_key)] if keyed else []
        example = ((scalar,) * times, context.inputs, *own)
        self.name, self.program = name, Program(plain, *example)
        self._is_ours = type(function).__module__.startswith("jaxenkf.")
        if not self._is_ours:
            _check_repeatable(name, self.program, Program(plain, *example))
        guarded = context.differentiated and self.program.is_pure
        self._guards_members, self.one = guarded and context.may_fail, plain
        is_masked = layout is not None and any(leaf.mask for leaf in layout.leaves)
        if guarded and (may_be_missing or is_masked) and not self._is_ours:
            self.one = functools.partial(self.program.run, apply=around_nan)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.program.result.shape

    def each(self, times: tuple[Scalar, ...], inputs: PyTree, *members: Array) -> Array:
        """The result for each member, from an ensemble and perhaps its keys."""
        mapped = jax.vmap(functools.partial(self.one, times, inputs))
        return around_failures(mapped, *members) if self._guards_members else mapped(*members)

    def doubts(
        self, step: Scalar, times: tuple[Scalar, ...], inputs: PyTree, *members: Array
    ) -> Code:
        """What is doubtful in a call, in a step of this length. One member stands for all."""
        found = []
        if self.program.reads(0):
            spacing = jnp.finfo(step.dtype).eps * jnp.abs(times[0])
            resolved = (step == 0) | (spacing <= _ROUNDING_OF_A_STEP * step)
            found.append(unless(resolved, Doubt.ROUNDED_TIME))
        if not self._is_ours and self.program.is_pure and self.program.uses(*INDEXING):
            fits = in_range(self.name, self.program, times, inputs, *(x[0] for x in members))
            found.append(unless(fits, Doubt.INDEX))
        return combined(*found)


def _any_key() -> Array:
    return jax.random.key(0, impl="threefry2x32")


def _check_repeatable(name: str, once: Program, again: Program) -> None:
    pairs = zip(once.numbers(), again.numbers(), strict=False)
    if not all(np.array_equal(a, b, equal_nan=True) for a, b in pairs):
        raise ValueError(
            f"`{name}` holds other numbers each time that it is called, as when it draws from "
            "np.random. JAX traces it once, so every member and step would get the same ones. "
            "Draw with jax.random from a `Transition`'s key, use `cov`, or wrap it in `external`."
        )


def real_array(name: str, value: PyTree) -> Float[Array, "..."]:
    try:
        array = jnp.asarray(value)
    except (TypeError, ValueError):
        raise TypeError(f"`{name}` must return one array, not {value!r:.60}.") from None
    if jnp.iscomplexobj(array):
        raise TypeError(
            f"`{name}` returned complex numbers. Return their real and imaginary parts."
        )
    return array.astype(float)


def flat_state(name: str, layout: Layout, state: State) -> Vector:
    """What a function returned for one state, which must have that state's form."""
    if layout.is_flat and eqx.is_array(state) and state.shape != (layout.size,):
        raise ValueError(
            f"`{name}` returned shape {state.shape} for a state of shape {(layout.size,)}, which "
            "the prior sets. Return an array of the state's shape."
        )
    return as_floats(layout.flatten(state, name))
