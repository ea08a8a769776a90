"""A model and a filter, checked to fit together."""

import dataclasses

import jax
import numpy as np

from ..base.checks import check_type
from ..base.parts import hide_array
from ..models.calling.functions import Context
from ..models.dynamics.sde import SDE
from ..models.model import Model, Observed, context_of
from ..records.times import Interval
from .enkf import EnKBF, Filter
from .inflation.interface import Inflation
from .localization.plan import Plan, plan_of


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Setting:
    """A model and a filter that fit together, with what must be read before they are traced."""

    model: Model
    filter: Filter
    plan: Plan | None
    context: Context


def check_filter(filter: Filter) -> None:
    check_type("filter", filter, Filter, "EnKF(members) or classical(members)")


def setting_of(
    model: Model,
    filter: Filter,
    intervals: Interval | None = None,
    observed: Observed | None = None,
    *,
    differentiated: bool | None = None,
    names: np.ndarray | None = None,
) -> Setting:
    """`observed` says which values the record holds, if that is known; `names`, its columns."""
    check_filter(filter)
    type(filter).check_fits(filter, model)  # Equinox binds a method slowly
    if isinstance(filter, EnKBF) and not (model.is_continuous and isinstance(model.dynamics, SDE)):
        raise ValueError(
            "A continuous limit needs a `model` with an `SDE` observed through `Increments`, not "
            f"`{type(model.dynamics).__name__}` and `{type(model.observation).__name__}`. For this "
            "model, run the discrete filter with `assimilate` or `twin_experiment`."
        )
    if isinstance(inflation := filter.inflation, Inflation):
        type(inflation).check_fits(inflation, model.layout)
    context = context_of(model, intervals, differentiated)
    if filter.max_failed or names is not None:
        may_fail = filter.max_failed > 0
        context = dataclasses.replace(context, may_fail=may_fail, columns=hide_array(names))
    plan = None
    if filter.localization is not None:
        names = type(model.observation)._names(model.observation, names)
        plan = plan_of(filter.localization, model.layout, intervals, observed, names=names)
    return Setting(model, filter, plan, context)
