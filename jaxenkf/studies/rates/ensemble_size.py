"""Measure how fast a filter's mean settles as members are added."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax

from ...base.checks import check_count
from ...base.results import Report, Table, draw
from ...base.storage import PathLike
from ...filters.cycle import Cycle
from ...filters.enkf import Filter
from ...filters.setting import Setting, setting_of
from ...filters.stages import Row
from ...models.model import Model, check_model
from ...models.priors import Gaussian
from ...models.signal import Signal
from ...numerics.draws import Draws, Key
from ...records.dates import TimeUnit
from ...records.times import Interval, read_times
from ...replicates.outcome import Outcome
from ...replicates.runner import Batch, run_replicates
from ...runs.driver import begin, from_prior, take_row
from .. import estimates, trust
from ..estimates import Error, Rate
from ..saving import Stored, open_checkpoint
from .kalman import Kalman, is_linear_gaussian

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_REFERENCE_FACTOR = 16
EXACT = "the exact Kalman filter"


class EnsembleSizeStudy(Stored):
    """How far a filter's mean is from a reference's, at several ensemble sizes.

    Attributes:
        members: The ensemble sizes, in the order given.
        errors: `(replicates, sizes)`: the squared distance between the means, averaged over time.
        ok: `(replicates, sizes)`: false where the signal, the reference or the filter diverged.
        reference: Says whether the reference is the exact Kalman filter or a larger ensemble.
    """

    kind: ClassVar[str] = "ensemble size study"

    members: Any
    errors: Any
    ok: Any
    reference: str = eqx.field(static=True)
    filter_name: str = eqx.field(static=True)
    cautions: tuple[str, ...] = eqx.field(static=True)

    def _resampled(self) -> estimates.Resampled:
        return estimates.mean_of(self.members, self.errors, np.asarray(self.ok))

    def error(self) -> Error:
        """The mean-square error at each size, with its standard error."""
        return self._resampled().error

    def rate(self) -> Rate:
        """The slope of log `error` on log members, with a 95% interval."""
        return estimates.fit_rate(self._resampled(), falling=False)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Each reason not to take these numbers at face value."""
        ok, members = np.asarray(self.ok), np.asarray(self.members)
        return (
            *self.cautions,
            *trust.diverged("size", members, ok),
            *trust.dominated("size", members, self.errors, ok),
            *trust.bent({"this error": estimates.rate_if_any(self._resampled(), falling=False)}),
        )

    def report(self) -> Report:
        error, rate = self.error(), estimates.rate_if_any(self._resampled(), falling=False)
        rows = [[str(n), error.cell(i), str(error.diverged[i])] for i, n in enumerate(self.members)]
        return [
            f"The mean of the {self.filter_name} filter against that of {self.reference}, from "
            f"{len(self.ok):,} replicates.",
            Table(["members", "mean-square error ± standard error", "diverged"], rows),
            *(rate.report() if rate else ()),
            *(f"Warning: {message}" for message in self.warnings),
        ]

    def plot(self, ax: "Axes | None" = None, *, label: str | None = None) -> "Axes":
        """Draw error against members, with 95% bars and a slope of −1. Reuse `ax` to compare."""
        return draw(self, ax, label=label)


def _replicate(
    settings: list[Setting], exact: bool, intervals: Interval, draws: Draws, _: Any
) -> Outcome:
    """Unless the reference is `exact`, it is the last of the settings."""
    model, time = settings[0].model, intervals.end[0]
    signal, kalman = Signal(model, draws), Kalman(model) if exact else None
    runs = [(Cycle(s, complete=True), draws.stream("size", s.filter.members)) for s in settings]

    def body(before: Any, row: Any) -> Any:
        (state, belief, carries, total), (interval, number) = before, row
        state, values, _ = signal.step(state, interval, number)
        row = Row(interval, values, number)
        after = [take_row(*run, carry, row) for run, carry in zip(runs, carries, strict=True)]
        means = [step.mean for _, step in after]
        belief = kalman and kalman.step(belief, interval, values)
        reference = means.pop() if belief is None else belief.mean
        total += jnp.sum((jnp.stack(means) - reference[None]) ** 2, axis=1)
        return (state, belief, [carry for carry, _ in after], total), None

    carries = [begin(cycle, from_prior(cycle, own, intervals), intervals) for cycle, own in runs]
    first = (
        signal.start(time),
        kalman and kalman.start(time),
        carries,
        jnp.zeros(len(runs) - 1 + exact),
    )
    count = len(intervals.end)
    errors = lax.scan(body, first, (intervals, jnp.arange(count)))[0][3] / count
    return Outcome({"errors": errors, "ok": jnp.isfinite(errors)})


def _read_sizes(members: Any, reference: int | None) -> list[int]:
    if np.ndim(members) != 1 or len(members) == 0 or len(set(map(float, members))) < len(members):
        raise ValueError(f"`members` must be a list of different ensemble sizes, not {members!r}.")
    sizes = np.asarray(members).tolist()
    for size in sizes:
        check_count("members", size, 2)
    if reference is not None:
        check_count("reference_members", reference, max(sizes) + 1)
    return sizes


def ensemble_size_study(
    model: Model,
    filter: Filter,
    times: Any,
    *,
    members: Sequence[int],
    replicates: int,
    key: Key,
    reference_members: int | None = None,
    time_unit: TimeUnit | None = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
    checkpoint: PathLike | None = None,
) -> EnsembleSizeStudy:
    """Run a filter at several ensemble sizes on the same simulated records, beside a reference.

    Args:
        model: With a `Linear` drift and `g`, the reference is the exact Kalman filter.
        filter: The filter, whose own size is replaced by each of `members`.
        times: Strictly increasing numbers or dates.
        members: The ensemble sizes.
        replicates: How many independent records to run, at least 2.
        key: A JAX key.
        reference_members: The size of an ensemble to take as the reference. By default, for a
            model that is not linear, 16 times the largest of `members`.

    The other arguments are those of `twin_experiment`.
    """
    intervals = read_times(times, time_unit).intervals
    check_model("model", model, intervals)
    setting_of(model, filter)
    check_count("replicates", replicates, 2)
    if not isinstance(model.prior, Gaussian):
        raise ValueError("An `Ensemble` prior fixes the number of members. Use a `Gaussian` prior.")
    sizes = _read_sizes(members, reference_members)
    exact = reference_members is None and is_linear_gaussian(model)
    largest = [] if exact else [reference_members or _REFERENCE_FACTOR * max(sizes)]
    filters = [dataclasses.replace(filter, members=size) for size in sizes + largest]
    folder = open_checkpoint(
        checkpoint, EnsembleSizeStudy.kind, key, (intervals.end[0], intervals.end[-1]), model=model,
        filter=filters[0], times=intervals.end, members=sizes, reference_members=largest or None,
    )  # fmt: skip
    arguments = ([setting_of(model, each) for each in filters], exact, intervals)
    outcome = run_replicates(
        _replicate, arguments, key, Batch(replicates, chunk_size, progress, folder)
    )
    cautions = [*trust.few_members(model, filters[int(np.argmin(sizes))])]
    cautions += () if exact else trust.small_reference(largest[0] / max(sizes))
    study = EnsembleSizeStudy(
        np.array(sizes),
        **outcome.kept,
        reference=EXACT if exact else f"an ensemble of {largest[0]} members",
        filter_name=filter.name,
        cautions=tuple(cautions),
    )
    return trust.announced(study)
