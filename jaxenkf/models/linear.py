"""A function that is known to be linear."""

import dataclasses

from jaxtyping import Array, Float

from ..base.checks import as_floats, finite_shape
from ..base.parts import Part
from ..base.types import Numbers, Scalar, UserFunction
from ..records.containers import Given, along, array_field, labelled, with_labels
from ..records.labels import Index


class Linear(Part):
    """The drift or observation function `x ↦ matrix @ x`.

    A model that is linear in this way, with a `Gaussian` prior, has the exact Kalman filter as
    its reference in `ensemble_size_study`.
    """

    matrix: Numbers = array_field()

    def __check_init__(self) -> None:
        if len(shape := finite_shape("Linear.matrix", self.matrix)) != 2:
            raise ValueError(
                f"`Linear.matrix` must have two axes, but has shape {shape}. Write [[a]] for one "
                "number, and jnp.diag(v) for a diagonal."
            )

    def __call__(self, t: Scalar, x: Float[Array, " d"]) -> Float[Array, " n"]:
        return as_floats(self.matrix) @ x


def lined_up(function: UserFunction, rows: Index | None, columns: Index | None) -> UserFunction:
    """A `Linear` with a labelled matrix in the order of these labels. Any other stays as it is."""
    if not isinstance(function, Linear) or not isinstance(with_labels(function, "matrix"), Given):
        return function
    matrix = labelled(with_labels(function, "matrix"))
    values = along("Linear.matrix", matrix, columns, "the state", axes=(1,))
    matrix = dataclasses.replace(matrix, values=values)
    return Linear(along("Linear.matrix", matrix, rows, "the result", axes=(0,)))
