"""Fit parameters to data with no derivatives."""

import dataclasses
import functools

import numpy as np

from ...base import storage
from ...base.checks import as_floats
from ...base.faults import Doubt, doubted
from ...base.parts import is_traced
from ...base.traces import under_transformation
from ...base.types import AnyArray, Numbers, PyTree, UserFunction
from ...filters.localization.gaspari_cohn import GaspariCohn
from ...filters.localization.plan import survey_of
from ...models.priors import Prior, lost_digits
from ...numerics.draws import Key, check_key
from ...replicates.checkpoint import Checkpoint, Store
from ...replicates.compilation import run_once
from ...replicates.identity.computation import identify
from ...replicates.watch import watching
from .checkpoint import Rounds
from .driver import HostLoop, scanned
from .kernels import one_round, predict, stand_ins, summary
from .methods import ESMDA, Method
from .problem import Options, Problem, Setting, read_problem
from .result import Flat, Inversion
from .rounds import Record


def invert(
    forward: UserFunction,
    prior: Prior,
    data: PyTree,
    cov: Numbers,
    *,
    members: int,
    key: Key,
    method: Method = ESMDA(),
    localization: GaspariCohn | None = None,
    bounds: PyTree = None,
    max_failed: int = 0,
    progress: bool | None = None,
    checkpoint: storage.PathLike | None = None,
) -> Inversion:
    """Fit parameters to data with no derivatives, by moving an ensemble of them in rounds.

    `forward` runs once for each member of the prior, and once for each member after each round.

    Args:
        forward: A function that predicts the data from one state: in JAX, or `external`.
        prior: A `Gaussian` or an `Ensemble`, which sets the form of the parameters.
        data: An array of any shape, a dict of arrays, or a pandas or xarray object, with NaN for
            what is missing.
        cov: The data's noise: a scalar, variances in the data's form, or a matrix.
        members: The size of the ensemble.
        key: A JAX key.
        method: `ESMDA()`, `EKI()` or `EKS()`.
        localization: A `GaspariCohn`, with a position for each parameter and each datum.
        bounds: `(low, high)`, as scalars or in the parameters' form. Members are clipped to them
            before they are run.
        max_failed: How many members of a round may fail, by an exception or by a prediction that
            is not finite. They are redrawn from the others.
        progress: Whether to show a bar. By default, only to a person who is waiting.
        checkpoint: A folder for each finished round. The same call resumes from it.

    Raises:
        BreakdownError: If too many members fail. An `external` function's exception is its cause.
    """
    check_key(key)
    options = Options(members, method, localization, max_failed)
    problem = read_problem(forward, prior, data, cov, bounds, options)
    with watching(forward) as watch:
        if under_transformation():
            _refuse_what_needs_the_host(method, progress, checkpoint)
            start, last, history = run_once(scanned, problem, key)
            record = Record(last.ensemble, last.predicted, history, watch.warnings(last))
        else:
            rounds = None if checkpoint is None else _rounds(checkpoint, problem, key)
            start, record = HostLoop(problem, key, rounds, watch).run(progress)
        return _result(problem.setting, key, start, record, _cautions(problem))


def _refuse_what_needs_the_host(
    method: Method, progress: bool | None, checkpoint: storage.PathLike | None
) -> None:
    if progress or checkpoint is not None:
        raise ValueError(
            "`progress` and `checkpoint` need the host, so they cannot be used inside jit, vmap or "
            "grad. Leave them out, or make this call outside."
        )
    if method.steps is None:
        raise ValueError(
            f"`{type(method).__name__}` decides from its results when to stop, which it cannot do "
            "inside jit, vmap or grad. Give it `steps`, or make this call outside."
        )


def _rounds(folder: storage.PathLike, problem: Problem, key: Key) -> Rounds:
    """`max_failed` decides only whether a run goes on, so it may be raised in between."""
    options = problem.setting.options
    lenient = dataclasses.replace(options, max_failed=options.members - 2)
    setting = dataclasses.replace(problem.setting, options=lenient)
    settings = {
        "forward": problem.forward,
        "prior": problem.prior,
        "data": setting.data.values,
        "cov": setting.data.cov,
        "members": options.members,
        "key": key,
        "method": options.method,
        "localization": options.localization,
        "bounds": setting.bounds and np.stack(setting.bounds),
    }
    arguments = Problem(problem.prior, setting, problem.forward), key
    identity, traced = identify(one_round, arguments, settings)
    store = Store(Checkpoint(folder), identity, traced.footprint.calls_host)
    return Rounds(store, functools.partial(run_once, predict, problem.forward, setting))


def _cautions(problem: Problem) -> tuple[str, ...]:
    """What is doubtful in the arguments themselves."""
    plan = problem.setting.plan
    is_global = plan is not None and survey_of(plan.request).is_partly_global
    return (*lost_digits(problem.prior), *doubted(np.array(is_global * Doubt.PARTLY_GLOBAL)))


def _result(
    setting: Setting, key: Key, start: AnyArray, record: Record, cautions: tuple[str, ...]
) -> Inversion:
    ensemble, predicted, history, notes = record
    notes = (*cautions, *notes)
    if setting.options.max_failed and (is_traced(history) or history.replaced[-1]):
        ensemble, predicted = run_once(stand_ins, setting, key, ensemble, predicted)
    method = setting.options.method
    mean, variance, checks = run_once(summary, setting, ensemble, history)
    flat = Flat(
        as_floats(ensemble), mean, variance, as_floats(predicted), start, setting.data.values
    )
    counts, layouts = (history.replaced, history.clipped), (setting.layout, setting.data.layout)
    return Inversion(flat, history.misfit, *counts, checks, *layouts, type(method).__name__, notes)
