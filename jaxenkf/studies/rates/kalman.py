"""The exact Kalman filter of a linear Gaussian model, as its solver steps it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ...base.checks import as_floats
from ...models.calling.schedules import Schedule
from ...models.dynamics.sde import SDE
from ...models.flat import FlatModel
from ...models.linear import Linear
from ...models.model import Model
from ...models.priors import Gaussian
from ...numerics.covariance import as_matrix
from ...numerics.solves import invert
from ...records.layout import Layout
from ...records.times import Interval


class Belief(NamedTuple):
    mean: Float[Array, " d"]
    cov: Float[Array, "d d"]


def is_linear_gaussian(model: Model) -> bool:
    dynamics = model.dynamics
    return (
        isinstance(dynamics, SDE)
        and isinstance(dynamics.drift, Linear)
        and dynamics.diffusion is None
        and isinstance(model.observation.g, Linear)
        and isinstance(model.prior, Gaussian)
    )


class Kalman:
    """For complete rows. It shares no formula with the ensemble filters that it is a check on."""

    def __init__(self, model: Any) -> None:
        self.model, observation = model, model.observation
        self._matrix = as_floats(observation.g.matrix)
        self._model_cov = Schedule("SDE.cov", model.dynamics.cov, model.layout, as_matrix)
        self._noise = Schedule(
            observation.cov_name, observation.cov, Layout.flat(len(self._matrix)), as_matrix
        )
        self._stepper: Any = FlatModel(model).stepper

    def start(self, time: Float[Array, ""]) -> Belief:
        mean, cov = self.model.prior.moments(time)
        return Belief(mean, as_matrix(cov))

    def step(self, belief: Belief, interval: Interval, values: Float[Array, " p"]) -> Belief:
        dynamics = self.model.dynamics
        step = interval.length / dynamics.substeps

        def substep(belief: Belief, number: Array) -> tuple[Belief, None]:
            time = interval.start + number * step
            flow = self._stepper.move(jnp.eye(len(belief.mean)), time, step).T
            cov = flow @ belief.cov @ flow.T + step * self._model_cov(time)
            return Belief(flow @ belief.mean, cov), None

        mean, cov = lax.scan(substep, belief, jnp.arange(dynamics.substeps, dtype=float))[0]
        exposure = self.model.observation.exposure(interval)
        matrix, noise = exposure * self._matrix, exposure * self._noise(interval.end)
        gain = cov @ matrix.T @ invert(matrix @ cov @ matrix.T + noise)[0]
        gain = jnp.where(jnp.isnan(values).any(), 0, gain)
        kept = jnp.eye(len(mean)) - gain @ matrix
        mean += gain @ (jnp.nan_to_num(values) - matrix @ mean)
        return Belief(mean, kept @ cov @ kept.T + gain @ noise @ gain.T)
