"""Read one row and one ensemble as the user holds them, and analyse."""

import jax
import jax.numpy as jnp
import numpy as np

from ...base.checks import host_floats
from ...base.faults import raise_on_fault
from ...base.parts import assembled, is_traced
from ...base.types import AnyArray, Numbers, PyTree, State
from ...filters.enkf import EnKF, Filter
from ...filters.inflation.interface import Inflation
from ...filters.localization.plan import plan_of
from ...filters.schemes import OnePass
from ...filters.setting import check_filter
from ...models.observations import Samples
from ...models.priors import Ensemble
from ...numerics.covariance import check_cov
from ...numerics.draws import Key, check_key
from ...records.containers import along, labelled
from ...records.layout import Layout
from ...records.observations import by_columns
from ...records.times import Interval
from ...replicates.compilation import run_once
from ...replicates.meshes import on_any_mesh
from .kernel import Arrays, analyse_row, unseen
from .result import Analysed


def _read_ensemble(ensemble: State, may_fail: bool) -> tuple[Layout, AnyArray]:
    is_plain = isinstance(ensemble, jax.Array) or type(ensemble) is np.ndarray
    is_flat = is_plain and ensemble.ndim == 2 and ensemble.dtype.kind == "f"
    if is_flat and (is_traced(ensemble) or not np.isnan(np.asarray(ensemble)[0]).any()):
        return Layout.flat(ensemble.shape[1]), ensemble if ensemble.dtype.isnative else ensemble + 0
    example = ensemble
    if may_fail and not is_traced(ensemble):  # a cell is masked only if no member has a value there
        example = jax.tree.map(lambda x: np.fmax.reduce(np.asarray(x), keepdims=True), ensemble)
    layout = Ensemble(example).layout
    return layout, layout.flatten_stack(ensemble, "ensemble")


def _read_row(observations: Numbers, predicted: Numbers, members: int) -> PyTree:
    """The values, the predictions in their order, and their labels."""
    names = None
    if not isinstance(predicted, np.ndarray | jax.Array):
        labels = (predicted := labelled(predicted)).labels
        names = labels.indexes[-1] if labels and len(labels.dims) == 2 else None
        predicted = predicted.values
    if not isinstance(observations, np.ndarray | jax.Array):
        observations = labelled(observations)
        if names is None and observations.labels and observations.labels.indexes:
            names = observations.labels.indexes[0]
        observations = along("observations", observations, names, "`predicted`")
    values, predicted = (
        x if isinstance(x, jax.Array) else host_floats(name, x)
        for name, x in (("observations", observations), ("predicted", predicted))
    )
    values = values.reshape(1) if values.ndim == 0 else values
    if values.ndim != 1 or predicted.shape != (members, len(values)):
        raise ValueError(
            f"`observations` has shape {values.shape} and `predicted` {predicted.shape}, but they "
            f"must be (p,) and ({members}, p): one row of data, and each member's prediction of it."
        )
    return values, predicted, names


def _read_cov(cov: Numbers, values: AnyArray, names: np.ndarray | None) -> Numbers:
    if callable(cov):
        raise TypeError("`cov` must be this row's covariance, not a function. Call it yourself.")
    if isinstance(cov, float) and 0 < cov < np.inf:
        return np.asarray(cov)
    cov = labelled(by_columns("cov", cov, names)).values
    if cov.shape in (values.shape, values.shape * 2):  # what goes with no value is not read
        xp = jnp if is_traced((cov, values)) else np
        there = ~xp.isnan(values)
        cov = (
            xp.where(there, cov, 1)
            if cov.ndim == 1
            else xp.where(there[:, None] & there[None], cov, xp.eye(len(cov)))
        )
    check_cov("cov", cov, definite=True)
    return cov


@on_any_mesh
def analyse(
    filter: Filter,
    ensemble: State,
    observations: Numbers,
    *,
    predicted: Numbers,
    cov: Numbers,
    key: Key,
    memory: PyTree = None,
    period: Numbers = None,
    inputs: PyTree = None,
    throw: bool = True,
) -> Analysed:
    """Take one row of observations into an ensemble that you have forecast yourself.

    Args:
        filter: An `EnKF`. All its parts apply but `model_noise`.
        ensemble: The forecast, with members on each leaf's first axis.
        observations: The row, `(p,)`, with NaN for what was not observed.
        predicted: Each member's prediction of it, `(members, p)`.
        cov: The observations' noise covariance: a scalar, variances or a matrix.
        key: A JAX key. Each call needs a new one, or it repeats the last one's perturbations.
        memory: The last call's `.memory`, for an inflation that learns.
        period: For angles, as in `Samples`.
        inputs: This row's, for `observation_positions` that are a function. It gets the time 0.
        throw: Whether a breakdown raises, rather than setting `ok`.
    """
    check_filter(filter)
    check_key(key)
    if not isinstance(filter, EnKF) or not isinstance(filter.scheme, OnePass):
        raise ValueError(
            "`filter` must be an `EnKF` with one pass, since this one needs the model's own "
            "forecast. Give the model to `assimilate`, by `external` if it is not written in JAX."
        )
    layout, flat = _read_ensemble(ensemble, filter.max_failed > 0)
    if len(flat) != filter.members:
        raise ValueError(
            f"The filter has {filter.members} `members`, but `ensemble` has {len(flat)} on its "
            "first axis. Make them agree."
        )
    if isinstance(inflation := filter.inflation, Inflation):
        type(inflation).check_fits(inflation, layout)
    values, predicted, names = _read_row(observations, predicted, filter.members)
    if period is not None:
        period = Samples(unseen, 1.0, period=by_columns("period", period, names)).period
    cov = _read_cov(cov, values, names)
    given = Arrays(flat, values, predicted, cov, period, inputs, jax.tree.leaves(memory))
    plan = filter.localization and plan_of(
        filter.localization, layout, _one_row(inputs), names=names
    )
    results, status = run_once(analyse_row, filter, layout, plan, given, key)
    if throw:
        results = raise_on_fault(results, status, None)
    flat, diagnostics, memory, notes, ok = results
    return assembled(
        Analysed, ensemble=layout.unflatten(flat), diagnostics=diagnostics, memory=memory, ok=ok,
        doubts=status.doubts, notes=notes,
    )  # fmt: skip


def _one_row(inputs: PyTree) -> Interval:
    zero = np.zeros(1)
    return Interval(zero, zero, zero, jax.tree.map(lambda x: labelled(x).values[None], inputs))
