"""A state-space model: dynamics, an observation and a prior."""

import jax

from ..base.checks import as_floats, call, check_type
from ..base.parts import Part, is_traced
from ..numerics.covariance import check_cov
from ..records.times import Interval, check_resolved
from .dynamics import Dynamics, Transition
from .observations import Increments, Observation
from .priors import Prior


class Model(Part):
    """A hidden state, and how it is observed.

    Attributes:
        dynamics: An `SDE` or a `Transition`.
        observation: `Samples` or `Increments`.
        prior: A `Gaussian` or an `Ensemble`, which holds at the first time.
    """

    dynamics: Dynamics
    observation: Observation
    prior: Prior

    def __check_init__(self) -> None:
        check_type("dynamics", self.dynamics, Dynamics, "SDE(drift, cov) or Transition(step, cov)")
        check_type("observation", self.observation, Observation, "Samples(g, cov)")
        check_type("prior", self.prior, Prior, "Gaussian(mean, cov) or Ensemble(array)")

    @property
    def dimension(self) -> int:
        """The size `d` of a state."""
        return self.prior.dimension

    @property
    def is_continuous(self) -> bool:
        """Whether it is observed through `Increments`."""
        return isinstance(self.observation, Increments)


def check_model(name: str, model: Model, intervals: Interval) -> None:
    """Refuse what can be seen to be wrong with a model on these times, before compiling."""
    check_type(name, model, Model, "Model(dynamics, observation, prior)")
    if is_traced(intervals):
        return
    if isinstance(model.dynamics, Transition):
        check_resolved(intervals)
    row = min(1, len(intervals.end) - 1)
    start, end = intervals.start[row], intervals.end[row]
    for part, time, definite in (
        (model.prior, intervals.end[0], False),
        (model.dynamics, end if isinstance(model.dynamics, Transition) else start, False),
        (model.observation, end, True),
    ):
        cov, label = getattr(part, "cov", None), f"{type(part).__name__}.cov"
        if callable(cov) and not is_traced(cov):
            with jax.ensure_compile_time_eval():
                value = call(label, cov, as_floats(time))
            check_cov(f"{label}({time:g})", value, definite=definite)
