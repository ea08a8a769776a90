"""Gaspari–Cohn localization, as the user states it."""

from typing import Any

import equinox as eqx
import numpy as np

from ...base.checks import check_scalar, finite_shape, host_floats
from ...base.parts import Part, fixed_field, is_traced, ranged_field

_POSITIONS = ("state_positions", "observation_positions")
ROUNDING = 1 + 1e-6  # a half-width at its maximum may have been through float32


class GaspariCohn(Part):
    """Taper the influence of an observation with distance, to zero at twice `half_width`.

    Attributes:
        half_width: A positive distance. Infinity gives the plain filter.
        state_positions: Where the variables are, `(d,)` or `(d, space dimensions)`.
        observation_positions: Where the observations are, `(p,)` or `(p, space dimensions)`.
        period: The length of a periodic domain: one number, or one for each space dimension with
            infinity for those that are not periodic.
        max_half_width: Sizes the neighbour lists while `half_width` is traced, as under `grad`.
            Without it, all pairs count then. A larger `half_width` is an error.
    """

    half_width: Any = ranged_field("width")
    state_positions: Any = fixed_field()
    observation_positions: Any = fixed_field()
    period: Any = fixed_field(None)
    max_half_width: float | None = eqx.field(default=None, static=True)

    def __check_init__(self) -> None:
        if self.max_half_width is not None:
            if is_traced(self.max_half_width):
                raise TypeError("`max_half_width` must be a Python number: it sets array sizes.")
            check_scalar("max_half_width", self.max_half_width)
        _check_width(self.half_width, self.max_half_width)
        spaces = {name: _space_dimensions(name, getattr(self, name)) for name in _POSITIONS}
        if len(set(spaces.values())) > 1:
            raise ValueError(
                f"Positions must lie in one space, but their last axes have sizes {spaces}."
            )
        if self.period is not None and not is_traced(self.period):
            period, space = host_floats("period", open_ends(self.period)), spaces[_POSITIONS[0]]
            if period.shape not in ((), (space,)) or not (period > 0).all():
                raise ValueError(
                    f"`period` must be one positive number, or {space} of them, not {self.period}."
                )

    def reach(self) -> float | None:
        """A distance beyond which all weights are zero, if one is known at compile time."""
        if is_traced((self.state_positions, self.observation_positions, self.period)):
            return None
        if not is_traced(self.half_width):
            _check_width(self.half_width, self.max_half_width)
        if self.max_half_width is not None:
            return 2 * float(self.max_half_width)
        return None if is_traced(self.half_width) else 2 * float(self.half_width)


def _check_width(width: Any, most: float | None) -> None:
    if is_traced(width) or np.ndim(width) or width != np.inf:
        check_scalar("half_width", width)
    if most is not None and not is_traced(width) and float(width) > most * ROUNDING:
        raise ValueError(
            f"`half_width` is {float(width):g}, above `max_half_width` ({most:g}), which would cut "
            "the taper off. Raise `max_half_width`."
        )


def _space_dimensions(name: str, positions: Any) -> int:
    shape = finite_shape(name, positions)
    if len(shape) not in (1, 2) or 0 in shape:
        raise ValueError(f"`{name}` must have shape (n,) or (n, space dimensions), not {shape}.")
    return shape[1] if len(shape) == 2 else 1


def open_ends(period: Any) -> Any:
    if isinstance(period, list | tuple):
        return [np.inf if length is None else length for length in period]
    return np.inf if period is None else period
