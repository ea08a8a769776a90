"""The steps of a true state and of its observations."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..base.faults import Code, Fault, finite, first, unless
from ..numerics.covariance import apply, square_root
from ..numerics.draws import Draws, Noise
from ..records.times import Interval
from .dynamics import add_samples, advance_unless
from .model import Model
from .schedules import schedule

State = Float[Array, " d"]


class Signal:
    """The steps of a true state. Its draws are apart from those of a filter with the same key."""

    def __init__(self, model: Model, draws: Draws) -> None:
        self.model, observation = model, model.observation
        self.size = observation.size(model.dimension)
        self._draws = draws.stream("signal")
        self._advance = model.dynamics.prepare(model.dimension, add_samples)
        self._root_at = schedule(observation.cov_name, observation.cov, self.size, square_root)

    def start(self, time: Float[Array, ""]) -> State:
        return self.model.prior.state(self._draws, time)

    def step(
        self, state: State, interval: Interval, row: Any, *, may_be_first: bool = True
    ) -> tuple[State, Float[Array, " p"], Code]:
        """The next state and its row of observations. Row 0 of increments is NaN."""
        noise, observation = Noise(self._draws.at(row)), self.model.observation
        stay = may_be_first and row == 0
        moved, fault = advance_unless(stay, self._advance, state[None], interval, noise)
        # An increment is an Itô integral, so it reads the state at its start.
        seen = (interval.start, state[None]) if self.model.is_continuous else (interval.end, moved)
        predicted, root = observation.predict(*seen), self._root_at(interval.end)
        exposure = observation.exposure(interval)
        errors = apply(root, noise.normal("observation", predicted.shape))
        values = (exposure * predicted + jnp.sqrt(exposure) * errors)[0]
        empty = self.model.is_continuous and stay
        fault = first(
            unless(stay | (interval.length > 0), Fault.TIMES),
            fault,
            unless(finite(moved), Fault.DYNAMICS),
            unless(empty | finite(root), Fault.OBSERVATION_COV),
            unless(finite(predicted), Fault.OBSERVATION),
        )
        return moved[0], jnp.where(empty, jnp.nan, values), fault
