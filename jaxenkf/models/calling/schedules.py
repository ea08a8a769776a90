"""A covariance that may vary in time, factored once if it does not."""

from collections.abc import Callable
from typing import Generic, TypeVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from ...base.faults import Code, combined
from ...base.types import Numbers, PyTree, Scalar
from ...numerics.covariance import sized
from ...records.layout import Layout
from .functions import Context, FlatFunction, real_array

Derived = TypeVar("Derived")
Cov = Float[Array, "..."]


class Schedule(Generic[Derived]):
    """`derive(cov)` at any time, for a covariance of what has this `layout`."""

    def __init__(
        self,
        name: str,
        cov: Numbers,
        layout: Layout,
        derive: Callable[[Cov], Derived],
        context: Context = Context(),
    ) -> None:
        def read(value: PyTree) -> Cov:
            given = real_array(name, layout.flatten_cov(value, name))
            symmetric = sized(name, given, layout.size)
            return _unless_a_factor(given, symmetric) if given.ndim == 2 else symmetric

        self._derive, self._function = derive, None
        if callable(cov):
            self._function = FlatFunction(name, cov, read, context, may_be_missing=True)
        else:
            self._cov = sized(name, layout.flatten_cov(cov, name), layout.size)
            self._derived = derive(self._cov)

    @property
    def varies(self) -> bool:
        return self._function is not None

    def cov(self, time: Scalar, inputs: PyTree = None) -> Cov:
        return self._cov if self._function is None else self._function.one((time,), inputs)

    def __call__(self, time: Scalar, inputs: PyTree = None) -> Derived:
        return self._derive(self.cov(time, inputs)) if self.varies else self._derived

    def doubts(self, step: Scalar, time: Scalar, inputs: PyTree) -> Code:
        return (
            combined() if self._function is None else self._function.doubts(step, (time,), inputs)
        )


def _unless_a_factor(given: Cov, symmetric: Cov) -> Cov:
    """NaN where it is not symmetric, so that a factor given by mistake is a breakdown."""
    scale = jnp.sqrt(jnp.abs(jnp.outer(jnp.diag(given), jnp.diag(given))))
    return jnp.where(jnp.abs(given - given.T) <= 1e-5 * scale, symmetric, jnp.nan)
