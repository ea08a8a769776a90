"""What is measured, and with what noise."""

import abc
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..base.checks import call, check_callable
from ..base.parts import Part, function_field, ranged_field
from ..numerics.covariance import check_cov
from ..numerics.ensembles import Members
from ..records.times import Interval


class Observation(Part):
    """A row has mean `exposure × g(t, x)` and covariance `exposure × cov`."""

    g: Any = function_field()
    cov: Any = ranged_field("covariance")

    def __check_init__(self) -> None:
        check_callable("g", self.g, "(t, x)")
        if not callable(self.cov):
            check_cov(self.cov_name, self.cov, definite=True)

    @property
    def cov_name(self) -> str:
        return f"{type(self).__name__}.cov"

    @abc.abstractmethod
    def exposure(self, interval: Interval) -> Float[Array, ""]:
        """For how long the row has gathered signal and noise."""

    def predict(self, time: Float[Array, ""], ensemble: Members) -> Float[Array, "members p"]:
        values = jax.vmap(lambda x: jnp.atleast_1d(call("g", self.g, time, x)))(ensemble)
        if values.ndim != 2 or values.shape[1] == 0:
            raise ValueError(
                f"`g` must return a vector of shape (p,), not {values.shape[1:]}. Flatten it."
            )
        return values

    def size(self, dimension: int) -> int:
        """The number of observed components, for a state of this dimension."""
        return jax.eval_shape(self.predict, jnp.zeros(()), jnp.zeros((1, dimension))).shape[1]


class Samples(Observation):
    """Measurements `y = g(t, x) + noise` at separate times.

    Attributes:
        g: A function of `(t, x)` for one state.
        cov: The noise covariance. A function of `t` is called at the row's own time.
    """

    def exposure(self, interval: Interval) -> Float[Array, ""]:
        return jnp.ones(())


class Increments(Observation):
    """Increments of the path `dY = g(t, X) dt + cov^(1/2) dV`.

    Row `k` covers `(times[k-1], times[k]]`, so row 0 is zero or NaN.

    Attributes:
        g: A function of `(t, x)` for one state.
        cov: The noise covariance per unit time. A function of `t` is called at the row's own time.
    """

    def exposure(self, interval: Interval) -> Float[Array, ""]:
        return jnp.where(interval.length > 0, interval.length, 1)
