"""A state-space model: dynamics, an observation and a prior."""

import dataclasses
import math

import jax
import numpy as np
from jaxtyping import Bool

from ..base.checks import as_floats, check_type
from ..base.parts import Part, is_traced
from ..base.traces import under_transformation
from ..base.types import AnyArray, Numbers, PyTree
from ..numerics.covariance import check_cov
from ..records.containers import array_field, with_labels
from ..records.layout import Layout
from ..records.times import Interval
from .bounds import read_bounds
from .calling.functions import Context
from .calling.signatures import call
from .dynamics.interface import Dynamics
from .dynamics.transition import Transition
from .observations import Increments, Observation
from .priors import Prior

Observed = Bool[np.ndarray, "rows p"]


class Model(Part):
    """A hidden state, and how it is observed.

    Attributes:
        dynamics: An `SDE` or a `Transition`.
        observation: `Samples` or `Increments`.
        prior: A `Gaussian` or an `Ensemble`, which holds at the first time and sets the state's
            form.
        bounds: `(low, high)`, each a scalar or in the state's form. States are clipped to them
            after each draw, step and analysis.
    """

    dynamics: Dynamics
    observation: Observation
    prior: Prior
    bounds: tuple[Numbers, Numbers] | None = array_field(None, None)

    def __check_init__(self) -> None:
        check_type("dynamics", self.dynamics, Dynamics, "SDE(drift, cov) or Transition(step, cov)")
        check_type("observation", self.observation, Observation, "Samples(g, cov)")
        check_type("prior", self.prior, Prior, "Gaussian(mean, cov) or Ensemble(array)")
        read_bounds(with_labels(self, "bounds"), self.layout)
        if not callable(cov := with_labels(self.dynamics, "cov")):
            name = self.dynamics.cov_name
            check_cov(name, self.layout.flatten_cov(cov, name), definite=False)

    @property
    def layout(self) -> Layout:
        return self.prior.layout

    @property
    def dimension(self) -> int:
        """The size `d` of a flat state."""
        return self.prior.dimension

    @property
    def is_continuous(self) -> bool:
        """Whether it is observed through `Increments`."""
        return isinstance(self.observation, Increments)


def context_of(
    model: Model, intervals: Interval | None = None, differentiated: bool | None = None
) -> Context:
    """By default, a gradient is expected only inside a JAX transformation."""
    differentiated = under_transformation() if differentiated is None else differentiated
    if intervals is None:
        return Context(None, differentiated)
    needs_bound = differentiated and model.dynamics.step_length
    longest = _bound(intervals.length) if needs_bound else None
    return Context(_row(intervals.inputs, 0), differentiated, longest)


def going_on(context: Context, intervals: Interval, repeated: AnyArray | None) -> Context:
    """For a run with a `start`. `repeated` are the lengths of earlier gaps that it runs again."""
    if repeated is not None and context.longest is not None:
        longest = _bound(repeated)
        context = dataclasses.replace(context, longest=longest and max(longest, context.longest))
    if intervals.held is not None and _form(intervals.held) != _form(intervals.inputs):
        context = dataclasses.replace(context, held=_row(intervals.held, 0))
    return context


def _bound(lengths: AnyArray) -> float | None:
    """Rounded up, so that few records need a program of their own."""
    return None if is_traced(lengths) else 2.0 ** math.frexp(np.asarray(lengths).max())[1]


def _form(table: PyTree) -> PyTree:
    columns, structure = jax.tree.flatten(table)
    return structure, [(column.shape, column.dtype.kind) for column in columns]


def _row(table: PyTree, row: int) -> PyTree:
    return jax.tree.map(lambda column: column[row], table)


def check_model(
    name: str, model: Model, intervals: Interval, observed: Observed | None = None
) -> None:
    """Refuse what can be seen to be wrong with a model on these times, before compiling."""
    check_type(name, model, Model, "Model(dynamics, observation, prior)")
    if is_traced(intervals):
        return
    dynamics, observation = model.dynamics, model.observation
    type(dynamics).check_gaps(dynamics, intervals)  # Equinox binds a method slowly
    if intervals.length[0] > 0:  # a run that goes on has been checked, and may be in a hurry
        return
    row = min(1, len(intervals.end) - 1)
    _check_cov_at("Gaussian.cov", getattr(model.prior, "cov", None), intervals.end[0], model.layout)
    time = (intervals.end if isinstance(dynamics, Transition) else intervals.start)[row]
    _check_cov_at(dynamics.cov_name, dynamics.cov, time, model.layout, _row(intervals.held, row))
    inputs = _row(intervals.inputs, row)
    is_full = observed is None or (row < len(observed) and observed[row].all())
    if is_full and not any(np.isnan(column).any() for column in jax.tree.leaves(inputs)):
        _check_cov_at(observation.cov_name, observation.cov, intervals.end[row], None, inputs)


def _check_cov_at(
    name: str, cov: Numbers, time: float, layout: Layout | None, inputs: PyTree = None
) -> None:
    """With no `layout` it is an observation's, which must be definite."""
    if callable(cov) and not is_traced(cov):
        with jax.ensure_compile_time_eval():
            value = call(name, cov, as_floats(time), inputs=inputs)
            value = value if layout is None else layout.flatten_cov(value, name)
        check_cov(f"{name}({time:g})", value, definite=layout is None)
