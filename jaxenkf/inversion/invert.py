"""`invert`: fit parameters to data with no derivatives."""

import dataclasses
import functools

import numpy as np

from .._jax.traces import under_transformation
from ..base import storage
from ..base.checks import as_floats
from ..base.parts import is_traced
from ..base.types import AnyArray, PyTree, State, UserFunction
from ..base.warnings import WarningCode, warnings_of
from ..execution.callbacks import monitoring
from ..execution.checkpoint import Store
from ..execution.compilation import run_once
from ..execution.identity import identify
from ..filters.localization.gaspari_cohn import GaspariCohn
from ..filters.localization.plan import survey_of
from ..models.densities import Likelihoods
from ..models.priors import Prior, lost_digits
from ..numerics.draws import Key, check_key
from .driver import HostLoop, InversionCheckpoint, scanned
from .kernels import (
    InverseProblem,
    InversionOptions,
    InversionSetup,
    doubts,
    one_round,
    predict,
    read_inverse_problem,
    stand_ins,
    summary,
)
from .methods import ESMDA, Method, RoundRecord
from .result import Flat, Inversion

_HEAVY_TAILS = (
    "The `likelihood` has heavy tails, so a round may overshoot the data by far. Use StudentT, "
    "which is kept from that, or see that more `steps` change nothing."
)


def invert(
    forward: UserFunction,
    prior: Prior,
    data: PyTree,
    cov: State | None = None,
    *,
    members: int,
    key: Key,
    likelihood: Likelihoods | None = None,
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
        forward: The forward model, which predicts the data from one state: in JAX, or `external`.
        prior: A `Gaussian` or an `Ensemble`, which sets the form of the parameters.
        data: An array of any shape, a dict of arrays, or a pandas or xarray object, with NaN for
            what is missing.
        cov: The data's noise: a scalar, variances in the data's form, or a matrix.
        members: The size of the ensemble.
        key: A JAX key.
        likelihood: In place of `cov`, as in `Samples`, with `forward` as its `g`. Each round
            matches it to the members anew.
        method: `ESMDA()`, `EKI()` or `EKS()`.
        localization: A `GaspariCohn`, with a position for each parameter and each datum.
        bounds: `(low, high)`, as scalars or in the parameters' form. Members are clipped to them
            before they are run.
        max_failed: How many members of a round may fail, by an exception or by a prediction that is
            not finite. They are redrawn from the others.
        progress: Whether to show a bar. By default, shown after 2 s in a terminal or notebook.
        checkpoint: A folder for each finished round. The same call resumes from it.

    Returns:
        An `Inversion`: the fitted `.ensemble`, its `.mean` and `.variance`, and each round's
        `.misfit`.

    Raises:
        BreakdownError: If too many members fail. An `external` function's exception is its cause.

    Example:
        >>> prior, key = jk.Gaussian([0.0], 1.0), jax.random.key(0)
        >>> fit = jk.invert(lambda x: 2 * x, prior, [1.0], 1e-4, members=20, key=key)
        >>> round(float(fit.mean[0]), 1)
        0.5
    """
    check_key(key)
    options = InversionOptions(members, method, localization, max_failed)
    problem = read_inverse_problem(forward, prior, data, cov, bounds, options, likelihood)
    with monitoring(forward) as monitor:
        if under_transformation():
            _refuse_what_needs_the_host(method, progress, checkpoint)
            start, last, history = run_once(scanned, problem, key)
            record = RoundRecord(last.ensemble, last.predicted, history, monitor.warnings(last))
        else:
            rounds = None if checkpoint is None else _rounds(checkpoint, problem, key)
            start, record = HostLoop(problem, key, rounds, monitor).run(progress)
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


def _rounds(folder: storage.PathLike, problem: InverseProblem, key: Key) -> InversionCheckpoint:
    """The checkpoint. `max_failed` is no part of its identity, so it can be raised later."""
    options = problem.setting.options
    lenient = dataclasses.replace(options, max_failed=options.members - 2)
    setting = dataclasses.replace(problem.setting, options=lenient)
    settings = {
        "forward": problem.forward,
        "prior": problem.prior,
        "data": setting.data.values,
        "cov": setting.data.cov,
        "likelihood": setting.data.likelihood,
        "members": options.members,
        "key": key,
        "method": options.method,
        "localization": options.localization,
        "bounds": setting.bounds and np.stack(setting.bounds),
    }
    arguments = InverseProblem(problem.prior, setting, problem.forward), key
    identity, traced = identify(one_round, arguments, settings)
    store = Store(folder, identity, traced.footprint.calls_host)
    return InversionCheckpoint(
        store, functools.partial(run_once, predict, problem.forward, setting)
    )


def _cautions(problem: InverseProblem) -> tuple[str, ...]:
    """Warnings about the arguments themselves."""
    plan = problem.setting.plan
    is_global = plan is not None and survey_of(plan.request).is_partly_global
    return (
        *lost_digits(problem.prior),
        *warnings_of(np.array(is_global * WarningCode.PARTLY_GLOBAL)),
    )


def _result(
    setting: InversionSetup,
    key: Key,
    start: AnyArray,
    record: RoundRecord,
    cautions: tuple[str, ...],
) -> Inversion:
    ensemble, predicted, history, notes = record
    notes = (*cautions, *notes)
    if setting.options.max_failed and (is_traced(history) or history.replaced[-1]):
        ensemble, predicted = run_once(stand_ins, setting, key, ensemble, predicted)
    if setting.data.likelihood is not None and not is_traced((setting, predicted)):
        code = np.asarray(run_once(doubts, setting.data, predicted))
        notes += warnings_of(code & WarningCode.OUTSIDE_DOMAIN)
        notes += (_HEAVY_TAILS,) * bool(code & WarningCode.HEAVY_TAILS)
    method = setting.options.method
    mean, variance, checks = run_once(summary, setting, ensemble, history)
    flat = Flat(
        as_floats(ensemble), mean, variance, as_floats(predicted), start, setting.data.values
    )
    counts, layouts = (history.replaced, history.clipped), (setting.layout, setting.data.layout)
    return Inversion(flat, history.misfit, *counts, checks, *layouts, type(method).__name__, notes)
