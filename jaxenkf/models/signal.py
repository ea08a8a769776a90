"""The steps of a true state and of its observations."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..base.faults import Code, Fault, combined, finite, unless
from ..base.types import Flag, Index, PyTree, Scalar, Vector
from ..numerics.covariance import apply, square_root, variances
from ..numerics.draws import Draws, Noise
from ..records.layout import Layout
from ..records.times import Interval
from .calling.functions import Context
from .calling.schedules import Schedule
from .flat import FlatModel
from .model import Model
from .observations import Values


class Signal:
    """The steps of a true state. Its draws are apart from those of a filter with the same key."""

    def __init__(self, model: Model, draws: Draws, context: Context = Context()) -> None:
        self.model, observation = model, model.observation.lined_up(context.names)
        self.flat = FlatModel(model, context, early=True)
        self.size = self.flat.size
        self._draws = draws.stream("signal")
        self._root_at = Schedule(
            observation.cov_name, observation.cov, Layout.flat(self.size), _finite_root, context
        )

    def start(self, time: Scalar) -> Vector:
        return self.flat.clip(self.model.prior.state(self._draws, time)[None])[0][0]

    def step(
        self, state: Vector, interval: Interval, row: Index, *, may_be_first: bool = True
    ) -> tuple[Vector, Values, Code]:
        """The next state and its observations. Row 0 of increments is NaN, and so is padding."""
        noise, stay = Noise(self._draws.at(row)), may_be_first and row == 0
        moved = self.flat.advance(state[None], interval, noise, stay)
        predicted = self.flat.predict(state[None], moved, interval)
        root, weightless = self._root_at(interval.end, interval.inputs)
        exposure = self.model.observation.exposure(interval)
        errors = apply(root, noise.normal("observation", predicted.shape))
        values = (exposure * predicted + jnp.sqrt(exposure) * errors)[0]
        empty = self.model.is_continuous and stay
        absent = empty | weightless | _padded(predicted[0], root, interval.inputs)
        code = combined(
            unless(stay | (interval.length > 0), Fault.TIMES),
            moved.code,
            unless(finite(moved.ensemble), Fault.DYNAMICS),
            unless(
                empty | finite(jnp.where(absent, 0, root) if root.ndim == 1 else root),
                Fault.OBSERVATION_COV,
            ),
            unless(finite(jnp.where(absent, 0, predicted[0])), Fault.OBSERVATION),
            self._root_at.doubts(interval.length, interval.end, interval.inputs),
            self.flat.doubts(moved.ensemble, interval),
        )
        return moved.ensemble[0], jnp.where(absent, jnp.nan, values), code


def _finite_root(cov: Array) -> tuple[Array, Flag]:
    """A root, and which values have an infinite variance, and so are not observed."""
    weightless = jnp.isposinf(variances(cov))
    left_out = weightless[:, None] | weightless[None] if cov.ndim == 2 else weightless
    return square_root(jnp.where(left_out, 0, cov)), weightless


def _padded(predicted: Values, root: Array, inputs: PyTree) -> Flag:
    """Values that a row lacks: NaN in its `inputs`, such as a table's padding, made them NaN."""
    columns = [x for x in jax.tree.leaves(inputs) if jnp.issubdtype(x.dtype, jnp.inexact)]
    if not columns:
        return False
    unknown = jnp.isnan(predicted) | (root.ndim == 1 and jnp.isnan(root))
    return unknown & ~finite(columns)
