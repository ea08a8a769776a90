"""Fit parameters to data with no derivatives: in rounds from the host, or as one scan."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._jax.traces import under_transformation
from ..base import storage
from ..base.checks import as_floats
from ..base.errors import BreakdownError, finite
from ..base.parts import is_traced
from ..base.results import counted
from ..base.storage import Arrays
from ..base.types import AnyArray, Index, PyTree, State, UserFunction
from ..base.warnings import WarningCode, warnings_of
from ..execution.callbacks import CallbackMonitor, monitoring
from ..execution.calls import Call, precisely
from ..execution.checkpoint import Saved, Store
from ..execution.chunks import progress_bar
from ..execution.compilation import cached, prepare, run_once, trace
from ..execution.identity import identify
from ..filters.localization.gaspari_cohn import GaspariCohn
from ..filters.localization.plan import survey_of
from ..models.densities import Likelihoods
from ..models.priors import Prior, lost_digits
from ..numerics.draws import Key, check_key
from ..numerics.ensembles import Members
from .kernels import (
    Assessed,
    Fixed,
    InverseProblem,
    InversionOptions,
    InversionSetup,
    Proposal,
    assess,
    begin,
    doubts,
    move,
    one_round,
    predict,
    read_inverse_problem,
    stand_ins,
    summary,
)
from .methods import ESMDA, Method, RoundRecord, Score, is_large
from .result import Flat, Inversion

_KIND = "inversion round"
_KEPT = 2  # rounds, so that one is left if the last is damaged or had too many failures
_REDONE = 2  # members
_BAD_START = (
    "the prior or `cov` is not finite, or is singular where it is inverted. `EKS` inverts the "
    "prior's covariance too: leave parameters that are fixed out of the prior."
)
_BAD_UPDATE = (
    "the update overflowed, or `half_width` is out of range. Narrow the prior, give `bounds`, "
    "make `forward` fail where its values are wild, or use float64."
)
_FAILURES = "Narrow the prior, give `bounds`, or raise `max_failed`."
_DOMAIN = (
    " Or `forward` left the domain of the `likelihood`, with a negative mean or median, or a "
    "probability outside 0 to 1. For a logarithm or a logit, say `log=True` or `logit=True`."
)
_HEAVY_TAILS = (
    "The `likelihood` has heavy tails, so a round may overshoot the data by far. Use StudentT, "
    "which is kept from that, or see that more `steps` change nothing."
)


class InversionCheckpoint:
    """Saves and restores an inversion's rounds. `predict` runs `forward` to verify saved ones."""

    def __init__(self, store: Store, predict: Callable[[np.ndarray], AnyArray]) -> None:
        self._store, self._predict = store, predict

    def latest(self, max_failed: int) -> RoundRecord | None:
        """The last usable saved round. One with too many failures is rerun: they may pass."""
        for (number,) in reversed(self._store.open("round")):
            if not (saved := self._store.read(f"round-{number:04d}", _KIND)):
                continue
            arrays = saved.contents
            history = Score(*(arrays[name] for name in Score._fields))
            if history.replaced[-1] <= max_failed:
                if not saved.is_certain:
                    self._confirm(saved)
                notes = tuple(saved.header["notes"])
                return RoundRecord(arrays["ensemble"], arrays["predicted"], history, notes)
        return None

    def _confirm(self, saved: Saved) -> None:
        ensemble, predicted = saved.contents["ensemble"], saved.contents["predicted"]
        chosen = np.argsort(-np.isfinite(predicted).sum(axis=1), kind="stable")[:_REDONE]
        old = predicted[chosen]

        def redo(factor: float) -> Arrays:
            new = np.asarray(self._predict(factor * ensemble[chosen]))
            failed = ~np.isfinite(new).any(axis=1, keepdims=True)  # perhaps only this time
            return {"predicted": new if failed.all() else np.where(failed, old, new)}

        self._store.confirm(saved, {"predicted": old}, redo, draws=False)

    def save(self, record: RoundRecord) -> None:
        arrays = {"ensemble": record.ensemble, "predicted": record.predicted}
        arrays = {name: np.asarray(x) for name, x in (arrays | record.history._asdict()).items()}
        self._store.write(f"round-{record.number:04d}", _KIND, arrays, {"notes": record.notes})
        with contextlib.suppress(OSError):
            (self._store.folder / f"round-{record.number - _KEPT:04d}.npz").unlink()


def _broke_down(number: int, cause: str) -> BreakdownError:
    when = f"in round {number}" if number else "on the prior's members"
    return BreakdownError(f"The inversion broke down {when}: {cause}")


def _domain(setting: InversionSetup) -> str:
    return "" if setting.data.likelihood is None else _DOMAIN


def _check(setting: InversionSetup, history: Score) -> None:
    options = setting.options
    for number, (failed, misfit) in enumerate(zip(history.replaced, history.misfit, strict=True)):
        if failed > options.max_failed:
            raise _broke_down(
                number,
                f"`forward` failed or gave NaN or infinity for {failed} of {options.members} "
                f"members, and `max_failed` is {options.max_failed}. {_FAILURES}"
                + _domain(setting),
            )
        if not np.isfinite(misfit):
            raise _broke_down(number, _BAD_UPDATE + _domain(setting))


def _is_finished(setting: InversionSetup, record: RoundRecord) -> bool:
    options, count = setting.options, int(np.sum(~np.isnan(setting.data.values)))
    if options.method.steps is not None:
        return record.number >= options.method.steps
    return options.method.is_finished(record.history, options.members, count)


def _move_in_place(
    fixed: tuple[InversionSetup, Key, Fixed], last: Assessed, number: Index
) -> Proposal:
    """The new ensemble takes the memory of the old one."""
    return _donating((*fixed, last._replace(ensemble=None), number), last.ensemble)


@eqx.filter_jit(donate="all-except-first")
def _donating(
    others: tuple[InversionSetup, Key, Fixed, Assessed, Index], ensemble: Members
) -> Proposal:
    setting, key, fixed, last, number = others
    return precisely(move, setting, key, fixed, last._replace(ensemble=ensemble), number)


class HostLoop:
    """Runs the rounds from Python, calling `forward` exactly once for each prediction needed."""

    def __init__(
        self,
        problem: InverseProblem,
        key: Key,
        rounds: InversionCheckpoint | None,
        monitor: CallbackMonitor,
    ) -> None:
        self._setting, self._rounds, self._monitor = problem.setting, rounds, monitor
        call = Call(one_round, (problem, key))  # so that no run is spent before a mistake shows
        cached(("inversion", call.signature()), lambda: trace(call.recipe, call.arrays).footprint)
        self._fixed, self._start = run_once(begin, problem.prior, self._setting, key)
        self._assess = prepare(assess, problem.forward, self._setting, self._fixed)
        self._move = prepare(move, self._setting, key, self._fixed)
        self._prior: AnyArray = self._start.ensemble
        if is_large(self._setting.layout.size) and self._setting.plan is None:
            self._prior = np.array(self._prior)
            self._move = functools.partial(_move_in_place, (self._setting, key, self._fixed))
        self._earlier: tuple[str, ...] = ()

    def run(self, progress: bool | None) -> tuple[AnyArray, RoundRecord]:
        """The prior's members, and the last round."""
        options = self._setting.options
        record = self._rounds and self._rounds.latest(options.max_failed)
        self._earlier = record.notes if record else ()
        steps = options.method.steps
        total = 0 if steps is None else (steps + 1) * options.members  # 0 for a count with no end
        with progress_bar(total, "runs", progress) as bar:
            self._monitor.after_run = bar.update
            while True:
                if record is not None:
                    _check(self._setting, record.history)
                    state = f"round {record.number}, misfit {record.history.misfit[-1]:.3g}"
                    bar.set_postfix_str(state, refresh=False)
                    bar.update((record.number + 1) * options.members - bar.n)
                    if _is_finished(self._setting, record):
                        return self._prior, record
                record = self._next(record)

    def _next(self, record: RoundRecord | None) -> RoundRecord:
        proposal, number = self._start, 0
        if record is not None:
            score, number = jax.tree.map(lambda x: x[-1], record.history), record.number + 1
            last = Assessed(jnp.asarray(record.ensemble), jnp.asarray(record.predicted), score)
            proposal = self._move(last, jnp.asarray(number, jnp.int32))
        if not proposal.is_sound:
            raise _broke_down(number, _BAD_UPDATE if number else _BAD_START)
        predicted, score = self._assess(proposal)
        before = record.history if record else Score(*(np.zeros(0, x.dtype) for x in score))
        notes = (*self._earlier, *self._monitor.warnings(predicted))
        record = RoundRecord(
            proposal.ensemble, predicted, jax.tree.map(np.append, before, score), notes
        )
        if self._rounds is not None:
            self._rounds.save(record)
        return record


def scanned(problem: InverseProblem, key: Key) -> tuple[Members, Assessed, Score]:
    """The prior's members, the last round and all scores, for a fixed number of steps."""
    setting, options = problem.setting, problem.setting.options
    fixed, start = begin(problem.prior, setting, key)

    def run(proposal: Proposal) -> Assessed:
        scored = assess(problem.forward, setting, fixed, proposal, differentiated=True)
        return Assessed(proposal.ensemble, *scored)

    def step(last: Assessed, number: Index) -> tuple[Assessed, tuple[Score, jax.Array]]:
        proposal = move(setting, key, fixed, last, number)
        last = run(proposal)
        return last, (last.score, proposal.is_sound)

    first, numbers = run(start), 1 + jnp.arange(options.method.steps)
    last, (scores, are_sound) = lax.scan(jax.checkpoint(step, prevent_cse=False), first, numbers)
    history = jax.tree.map(lambda x, xs: jnp.concatenate([x[None], xs]), first.score, scores)
    most = counted(options.max_failed, "member")
    causes = {
        _BAD_START: ~start.is_sound,
        f"`forward` failed for more than {most} in a round. {_FAILURES}{_domain(setting)}": jnp.any(
            history.replaced > options.max_failed
        ),
        _BAD_UPDATE: ~(jnp.all(are_sound) & finite(history.misfit)),
    }
    found = jnp.stack(list(causes.values()))
    messages = [f"The inversion broke down: {cause}" for cause in causes]
    results = start.ensemble, last, history
    return eqx.branched_error_if(results, found.any(), jnp.argmax(found), messages)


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
