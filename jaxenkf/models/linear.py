"""A function that is known to be linear."""

from jaxtyping import Array, Float

from ..base.checks import as_floats, finite_shape
from ..base.parts import Part
from ..base.types import Numbers, Scalar
from ..records.containers import array_field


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
