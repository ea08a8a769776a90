"""What is known of the state at the first time."""

import abc
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..base.checks import as_floats, finite_shape
from ..base.parts import Part, ranged_field
from ..numerics.covariance import apply, check_cov, sized, square_root
from ..numerics.draws import Draws
from ..numerics.ensembles import Members


class Prior(Part):
    @property
    @abc.abstractmethod
    def dimension(self) -> int:
        """The size of a state."""

    @abc.abstractmethod
    def members(self, count: int, draws: Draws, time: Float[Array, ""]) -> Members:
        """A filter's initial ensemble."""

    def state(self, draws: Draws, time: Float[Array, ""]) -> Float[Array, " d"]:
        """A signal's initial state."""
        return self.members(1, draws, time)[0]


class Gaussian(Prior):
    """A normal prior.

    Attributes:
        mean: A state of shape `(d,)`. One number means `d = 1`.
        cov: A scalar, a vector of variances, a matrix, or a function of the first time.
    """

    mean: Any
    cov: Any = ranged_field("covariance")

    def __check_init__(self) -> None:
        shape = finite_shape("Gaussian.mean", self.mean)
        if len(shape) > 1 or 0 in shape:
            raise ValueError(
                f"`Gaussian.mean` must be one state, of shape (d,), but has shape {shape}. "
                "Flatten it; for given members, use Ensemble(array)."
            )
        if not callable(self.cov):
            check_cov("Gaussian.cov", self.cov, definite=False)

    @property
    def dimension(self) -> int:
        return math.prod(_shape(self.mean))

    def moments(self, time: Float[Array, ""]) -> tuple[Float[Array, " d"], Float[Array, "..."]]:
        cov = self.cov(time) if callable(self.cov) else self.cov
        return as_floats(self.mean).reshape(-1), sized("Gaussian.cov", cov, self.dimension)

    def members(self, count: int, draws: Draws, time: Float[Array, ""]) -> Members:
        mean, cov = self.moments(time)
        normals = draws.stream("prior").normal((count, self.dimension))
        return mean[None] + apply(square_root(cov), normals)


class Ensemble(Prior):
    """A prior that fixes the initial members. A simulated signal starts at a random one of them.

    Attributes:
        array: The members, of shape `(members, d)`.
    """

    array: Any

    def __check_init__(self) -> None:
        shape = finite_shape("Ensemble.array", self.array)
        if len(shape) != 2 or 0 in shape:
            raise ValueError(
                f"`Ensemble.array` must have shape (members, d), not {shape}. For a scalar state, "
                "give array[:, None]."
            )

    @property
    def dimension(self) -> int:
        return _shape(self.array)[1]

    def members(self, count: int, draws: Draws, time: Float[Array, ""]) -> Members:
        array = as_floats(self.array)
        if len(array) != count:
            raise ValueError(
                f"The filter has {count} `members`, but the `Ensemble` prior has shape "
                f"{array.shape}, which is (members, d). Make them agree, or use a Gaussian prior."
            )
        return array

    def state(self, draws: Draws, time: Float[Array, ""]) -> Float[Array, " d"]:
        array = as_floats(self.array)
        return array[(draws.stream("prior").uniform(1)[0] * len(array)).astype(jnp.int32)]


def _shape(value: Any) -> tuple[int, ...]:
    return np.shape(value) if hasattr(value, "shape") else as_floats(value).shape
