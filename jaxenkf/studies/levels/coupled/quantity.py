"""The function of a state whose ensemble average is compared."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ....base.checks import check_callable
from ....base.parts import Part, function_field
from ....base.types import PyTree, Scalar, UserFunction
from ....filters.setting import Setting
from ....models.calling.functions import FlatFunction
from ....models.calling.signatures import call
from ....numerics.ensembles import Members, center
from ....records.forms import read_form
from ....records.layout import Layout

Average = Callable[[Scalar, PyTree, Members], Float[Array, " q"]]


class Quantity(Part):
    """A function of `(t, x)`, or `None` for the state itself, and the form of its result."""

    layout: Layout
    function: UserFunction | None = function_field()

    def average(self, setting: Setting) -> Average:
        """The flat ensemble average, from a time, its `inputs` and an ensemble."""
        if self.function is None:
            return lambda time, inputs, ensemble: center(ensemble)[0]

        def read(value: PyTree) -> Array:
            return jnp.asarray(self.layout.flatten(value, "quantity"))

        flat = FlatFunction(
            "quantity",
            _as_floats(self.function),
            read,
            setting.context,
            layout=setting.model.layout,
        )
        return lambda time, inputs, ensemble: center(flat.each((time,), inputs, ensemble))[0]


def _as_floats(function: UserFunction) -> UserFunction:
    """An indicator, such as `x > 0`, averages to a probability."""

    def floating(time: Scalar, state: PyTree, inputs: PyTree = None) -> PyTree:
        value = call("quantity", function, time, state, inputs=inputs)
        return jax.tree.map(lambda x: jnp.asarray(x) * 1.0, value)

    return floating


def _form(tree: PyTree) -> PyTree:
    return jax.tree.structure(tree), [(x.shape, x.dtype.kind) for x in jax.tree.leaves(tree)]


def read_quantity(function: UserFunction | None, setting: Setting) -> Quantity:
    """A result in the state's own form keeps the state's labels and masked cells."""
    layout = setting.model.layout
    if function is None:
        return Quantity(layout, None)
    check_callable("quantity", function, "(t, x)")

    def both(flat: Array, inputs: PyTree) -> PyTree:
        state = layout.unflatten(flat)
        return _as_floats(function)(jnp.zeros(()), state, inputs), eqx.filter(state, eqx.is_array)

    result, state = jax.eval_shape(both, jnp.zeros(layout.size), setting.context.inputs)
    if _form(result) == _form(state):
        return Quantity(layout, function)
    if not sum(leaf.size for leaf in jax.tree.leaves(result)):
        raise ValueError("`quantity` returned no numbers. Return an array, or a dict of arrays.")
    example = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), result)
    return Quantity(read_form("quantity", example)[0], function)
