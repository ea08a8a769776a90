"""A model and a filter, checked to fit together."""

import dataclasses

from ..base.checks import check_type
from ..base.parts import Part
from ..models.calling.functions import Context
from ..models.dynamics.sde import SDE
from ..models.model import Model, Observed, context_of
from ..records.times import Interval
from .enkf import EnKBF, Filter
from .localization.plan import Plan, plan_of


class Setting(Part):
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
) -> Setting:
    """`observed` says which values of the record are there, if that is known."""
    check_filter(filter)
    if isinstance(filter, EnKBF) and not (model.is_continuous and isinstance(model.dynamics, SDE)):
        raise ValueError(
            "A continuous limit needs a `model` with an `SDE` observed through `Increments`, not "
            f"`{type(model.dynamics).__name__}` and `{type(model.observation).__name__}`. For this "
            "model, run the discrete filter with `assimilate` or `twin_experiment`."
        )
    filter.check_fits(model)
    context = context_of(model, intervals, differentiated)
    if filter.max_failed:
        context = dataclasses.replace(context, may_fail=True)
    plan = filter.localization and plan_of(filter.localization, model.layout, intervals, observed)
    return Setting(model, filter, plan, context)
