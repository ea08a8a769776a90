"""The exact Kalman filter of a linear Gaussian model, as its solver steps it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ...base.checks import as_floats
from ...base.parts import is_literally
from ...base.types import Scalar, UserFunction
from ...models.flat import FlatModel
from ...models.functions import Context, Linear, Schedule
from ...models.model import Model
from ...models.priors import Gaussian
from ...models.sde import SDE, SDEStepper
from ...numerics.covariance import as_matrix
from ...numerics.solves import invert
from ...records.containers import with_labels
from ...records.layout import Layout
from ...records.times import Interval


class Belief(NamedTuple):
    mean: Float[Array, " d"]
    cov: Float[Array, "d d"]


def _is_linear(function: UserFunction) -> bool:
    return isinstance(function, Linear) and type(function).__call__ is Linear.__call__


def is_linear_gaussian(model: Model) -> bool:
    dynamics = model.dynamics
    return (
        isinstance(dynamics, SDE)
        and _is_linear(dynamics.drift)
        and dynamics.diffusion is None
        and _is_linear(model.observation.g)
        and getattr(model.observation, "period", None) is None
        and isinstance(model.prior, Gaussian)
        and model.bounds is None
    )


class Kalman:
    """For complete rows. It shares no formula with the ensemble filters that it is a check on."""

    def __init__(self, model: Model, context: Context) -> None:
        flat, observation = FlatModel(model, context), model.observation
        assert isinstance(flat.stepper, SDEStepper)
        assert isinstance(model.prior, Gaussian)
        self.model, self._move, self._prior = model, flat.stepper.move, model.prior
        self._matrix = flat.observe(jnp.zeros(()), jnp.eye(model.dimension), context.inputs).T
        cov, layout = with_labels(model.dynamics, "cov"), Layout.flat(flat.size)
        self._model_cov = Schedule("SDE.cov", cov, model.layout, as_matrix, context)
        self._noise = Schedule(observation.cov_name, observation.cov, layout, as_matrix, context)

    def start(self, time: Scalar) -> Belief:
        mean, cov = self._prior.moments(time)
        return Belief(mean, as_matrix(cov))

    def step(self, belief: Belief, interval: Interval, values: Float[Array, " p"]) -> Belief:
        size, exposure = len(belief.mean), self.model.observation.exposure(interval)
        (mean, cov), matrix = self._forecast(belief, interval)
        matrix, noise = exposure * matrix, exposure * self._noise(interval.end, interval.inputs)
        gain = cov @ matrix.T @ invert(matrix @ cov @ matrix.T + noise)[0]
        gain = jnp.where(jnp.isnan(values).any(), 0, gain)
        kept = jnp.eye(len(mean)) - gain @ matrix
        mean += gain @ (jnp.nan_to_num(values) - matrix @ mean)
        return Belief(mean[:size], (kept @ cov @ kept.T + gain @ noise @ gain.T)[:size, :size])

    def _forecast(self, belief: Belief, interval: Interval) -> tuple[Belief, Float[Array, "p n"]]:
        """The belief at the row's end, and the matrix that predicts the row from it.

        Increments over several steps see the mean of `g` along the way, which joins the state.
        """
        count = interval.substeps
        count = self.model.dynamics.count(interval.length)[0] if count is None else count
        gathers = self.model.is_continuous and not is_literally(count, 1)
        size, extra = len(belief.mean), len(self._matrix) * gathers
        step, state = interval.length / as_floats(count), jnp.eye(size, size + extra)
        average = jnp.eye(extra, size + extra, size)
        spread = jnp.concatenate([jnp.eye(size), self._matrix[:extra] / as_floats(count)])

        def substep(number: Array, belief: Belief) -> Belief:
            time = interval.start + as_floats(number) * step
            moved = self._move(jnp.eye(size), time, step, interval.held).T
            flow = spread @ moved @ state + average.T @ average
            noise = step * spread @ self._model_cov(time, interval.held) @ spread.T
            return Belief(flow @ belief.mean, flow @ belief.cov @ flow.T + noise)

        first = Belief(jnp.pad(belief.mean, (0, extra)), jnp.pad(belief.cov, (0, extra)))
        return lax.fori_loop(0, count, substep, first), average if gathers else self._matrix
