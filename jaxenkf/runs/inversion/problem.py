"""The arguments of `invert`, read and checked once."""

import dataclasses

import equinox as eqx
import numpy as np

from ...base.checks import check_count, check_type
from ...base.parts import Part, function_field, is_number_list, is_traced
from ...base.types import AnyArray, Numbers, PyTree, UserFunction
from ...filters.localization.gaspari_cohn import GaspariCohn, lined_up
from ...filters.localization.plan import Plan, plan_of
from ...models.bounds import Bounds, read_bounds
from ...models.outside.expected import spoken_of
from ...models.priors import Prior
from ...numerics.covariance import counted_only
from ...records.containers import carried, labelled
from ...records.forms import read_form
from ...records.layout import Layout
from .methods import Method, Sizes


class Data(Part):
    """Flat values, with NaN for what is missing, and a covariance that is harmless there."""

    values: AnyArray
    cov: AnyArray
    layout: Layout


class Options(Part):
    """How a problem is to be solved."""

    members: int = eqx.field(static=True)
    method: Method
    localization: GaspariCohn | None
    max_failed: int = eqx.field(static=True)

    def __check_init__(self) -> None:
        check_count("members", self.members, 2)
        check_type("method", self.method, Method, "ESMDA(), EKI() or EKS()")
        if self.localization is not None:
            check_type("localization", self.localization, GaspariCohn, "GaspariCohn(...) or None")
        check_count("max_failed", self.max_failed, 0)
        if self.max_failed > self.members - 2:
            raise ValueError(
                f"`max_failed` must leave two of the {self.members} `members` to redraw from. "
                f"Give at most {self.members - 2}."
            )


class Setting(Part):
    """What an update needs. Another `forward` or prior of the same form shares its program."""

    data: Data
    bounds: Bounds | None
    options: Options
    plan: Plan | None
    layout: Layout


class Problem(Part):
    prior: Prior
    setting: Setting
    forward: UserFunction = function_field()


def read_problem(
    forward: UserFunction,
    prior: Prior,
    data: PyTree,
    cov: Numbers,
    bounds: PyTree,
    options: Options,
) -> Problem:
    if not callable(forward):
        raise TypeError(f"`forward` must be a function of one state, not {type(forward).__name__}.")
    check_type("prior", prior, Prior, "Gaussian(mean, cov) or Ensemble(array)")
    layout, data = (
        prior.layout,
        labelled(data) if type(data) is list and is_number_list(data) else data,
    )
    flat = _read_data(data, cov)
    sizes = Sizes(options.members, layout.size, flat.layout.size, options.localization is not None)
    options = dataclasses.replace(options, method=options.method.suited_to(sizes))
    observed = None if is_traced(flat.values) else ~np.isnan(flat.values)[None]
    localization = options.localization and lined_up(options.localization, layout, flat.layout)
    plan = plan_of(localization, layout, None, observed)
    if localization and is_traced(localization.observation_positions):  # which no plan holds
        options = dataclasses.replace(options, localization=localization)
    setting = Setting(flat, read_bounds(bounds, layout), options, plan, layout)
    return Problem(prior, setting, forward)


def _read_data(data: PyTree, cov: Numbers) -> Data:
    if callable(cov):
        raise TypeError("`cov` must be numbers, since an inverse problem has no time. Call it.")
    layout, arrays = read_form("data", carried(data))
    if not is_traced(arrays) and any(np.isinf(array).any() for array in arrays):
        raise ValueError("`data` hold infinity. Mark a missing value with NaN.")
    values = layout.flatten(layout.assemble([x + 0 * x for x in arrays]))  # NaN in both parts
    with spoken_of("`data`"):
        cov = layout.flatten_cov(carried(cov), "cov")
    values, cov = counted_only("cov", values, cov)
    if not is_traced(values) and np.isnan(values).all():
        raise ValueError(
            "`data` are empty or all NaN, or have no weight, so there is nothing to fit. Give a "
            "value with a finite `cov`."
        )
    return Data(values, cov, layout)
