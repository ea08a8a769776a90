"""One step of an ordinary differential equation."""

import abc
from collections.abc import Callable
from typing import ClassVar

from jaxtyping import Array, Float

from ...base.parts import Part
from ...base.types import Scalar
from ...numerics.fusion import once

States = Float[Array, "..."]
Field = Callable[[Scalar, States], States]


class Solver(Part):
    """How an `SDE` integrates its drift. Noise is added afterwards, as in Euler–Maruyama."""

    reach: ClassVar[float] = 1.05
    """The step times the drift's fastest rate, beyond which the result is far off."""
    turn: ClassVar[float] = 0.6
    """The same for an oscillation: the angle that one step may turn through."""

    @abc.abstractmethod
    def step(self, drift: Field, t: Scalar, x: States, h: Scalar) -> States:
        """The state at `t + h`."""


class Euler(Solver):
    """The explicit Euler step, as in the paper."""

    def step(self, drift: Field, t: Scalar, x: States, h: Scalar) -> States:
        return x + h * drift(t, x)


class RK4(Solver):
    """The classical Runge–Kutta step of order four."""

    reach: ClassVar[float] = 2.2
    turn: ClassVar[float] = 2.2

    def step(self, drift: Field, t: Scalar, x: States, h: Scalar) -> States:
        def stage(time: Scalar, state: States) -> States:
            return once(drift(time, once(state)))

        k1 = stage(t, x)
        k2 = stage(t + h / 2, x + h / 2 * k1)
        k3 = stage(t + h / 2, x + h / 2 * k2)
        k4 = stage(t + h, x + h * k3)
        return x + h / 6 * (k1 + 2 * (k2 + k3) + k4)
