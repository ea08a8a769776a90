"""Score a filter against simulated truths."""

import dataclasses
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ...base.checks import check_scalar
from ...base.faults import doubted
from ...base.parts import is_traced
from ...base.results import Report, Table, draw, plus_minus
from ...base.storage import PathLike
from ...base.types import AnyArray, Index, Numbers, PyTree, Scalar, Vector
from ...filters.cycle import Cycle
from ...filters.enkf import Filter
from ...filters.setting import Setting, setting_of
from ...filters.stages import Row, Step
from ...models.calling.functions import Context
from ...models.driving import read_timeline
from ...models.model import Model, check_model, context_of
from ...models.signal import Signal
from ...numerics.draws import Draws, Key
from ...records.dates import TimeUnit
from ...records.files.stored import Stored
from ...records.times import Interval
from ...replicates.outcome import Outcome
from ...replicates.runner import Batch, run_replicates
from ...replicates.watch import watching
from ...runs.driver import Carry, begin, from_prior, take_row
from ..saving import open_checkpoint
from . import scores

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SCORES = ("rmse", "spread", "crps")


class TwinExperiment(Stored):
    """Each replicate's scores after analysis, averaged over the times after the burn-in.

    Attributes:
        rmse: The root-mean-square error of the ensemble mean, over the variables.
        spread: The root of the mean ensemble variance. It is near `rmse` in a calibrated filter.
        crps: The fair CRPS, averaged over the variables.
        ok: False where the truth or the filter broke down. The scores are NaN there.
        rank_histogram: `(members + 1,)`: how often so many members lay below the truth, over all
            variables, scored times and replicates that are `ok`.
    """

    kind: ClassVar[str] = "twin experiment"

    rmse: AnyArray
    spread: AnyArray
    crps: AnyArray
    ok: AnyArray
    rank_histogram: AnyArray
    filter_name: str = eqx.field(static=True)
    doubts: AnyArray = dataclasses.field(default_factory=lambda: np.zeros(0, np.int32))
    cautions: tuple[str, ...] = eqx.field(default=(), static=True)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Each reason not to take these numbers at face value."""
        failed, count = np.size(self.ok) - np.count_nonzero(self.ok), np.size(self.ok)
        broken = (
            f"Of {count:,} replicates, {failed:,} broke down, so the others' scores read low. To "
            "see the cause, pass a `simulate`d record to `assimilate`."
        )
        return (*self.cautions, *doubted(self.doubts), *[broken] * bool(failed))

    def report(self) -> Report:
        ok = np.asarray(self.ok)
        title = (
            f"A twin experiment of the {self.filter_name} filter with "
            f"{len(self.rank_histogram) - 1} members: {len(ok):,} replicates, of which "
            f"{np.sum(~ok):,} broke down" + ("." if ok.all() else " and are left out below.")
        )
        warnings = [f"Warning: {sentence}" for sentence in self.warnings]
        if not ok.any():
            return [title, *warnings]
        rows = []
        for name in SCORES:
            values = np.asarray(getattr(self, name), float)[ok]
            stderr = values.std(ddof=1) / len(values) ** 0.5 if len(values) > 1 else np.inf
            extremes = (f"{x:.4g}" for x in (np.median(values), values.max()))
            rows.append([name, plus_minus(values.mean(), stderr), *extremes])
        header = ["score", "mean ± standard error", "median", "largest"]
        return [title, Table(header, rows), *warnings]

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the rank histogram. It is flat if the truth looks like one more member."""
        return draw(self, ax)


def _check_alike(truth: Signal, cycle: Cycle) -> None:
    found, wanted = (
        (type(side.model.observation).__name__, side.model.dimension, side.size)
        for side in (truth, cycle)
    )
    if found != wanted:
        raise ValueError(
            f"`truth` has the observation kind, state size and observation size {found}, but "
            f"`model` has {wanted}. They must agree for the filter to be scored."
        )


class _Progress(NamedTuple):
    truth: Vector
    carry: Carry
    totals: dict[str, Scalar]
    ranks: Array


def _scores(step: Step, truth: Vector) -> dict[str, Scalar]:
    return {
        "rmse": scores.root_mean((step.mean - truth) ** 2),
        "spread": scores.root_mean(step.variance),
        "crps": jnp.mean(scores.crps(step.ensemble, truth)),
    }


def _replicate(
    setting: Setting,
    truth: tuple[Model, Context],
    intervals: Interval,
    weights: Array,
    draws: Draws,
    _: Index,
) -> Outcome:
    cycle = Cycle(setting, complete=intervals.inputs is None)  # a table's rows may be padded
    signal = Signal(truth[0], draws, truth[1])
    _check_alike(signal, cycle)

    def body(before: _Progress, row: tuple[Interval, Index, Scalar]) -> tuple[_Progress, None]:
        interval, number, weight = row
        state, values, code = signal.step(before.truth, interval, number)
        carry = before.carry._replace(status=before.carry.status.noting(code))
        carry, step = take_row(cycle, draws, carry, Row(interval, values, number))
        totals = jax.tree.map(lambda a, b: a + weight * b, before.totals, _scores(step, state))
        uniform = draws.at(number).stream("ties").uniform(len(state))
        ranks = jnp.where(weight > 0, scores.rank_counts(step.ensemble, state, uniform), 0)
        return _Progress(state, carry, totals, before.ranks + ranks), None

    start = _Progress(
        signal.start(intervals.end[0]),
        begin(cycle, from_prior(cycle, draws, intervals), intervals),
        dict.fromkeys(SCORES, jnp.zeros(())),
        jnp.zeros(setting.filter.members + 1, jnp.int32),
    )
    last = lax.scan(body, start, (intervals, jnp.arange(len(weights)), weights))[0]
    status = last.carry.status
    ok = (status.fault == 0) & jnp.isfinite(last.totals["rmse"])
    kept = {name: jnp.where(ok, total, jnp.nan) for name, total in last.totals.items()}
    return Outcome(kept | {"ok": ok, "doubts": status.doubts}, jnp.where(ok, last.ranks, 0))


def _weights(times: AnyArray, burn_in: float) -> AnyArray:
    check_scalar("burn_in", burn_in, 0, np.inf, closed=True)
    scored = (times - times[0] >= burn_in * (1 - 1e-9)).astype(float)
    if not is_traced(scored) and not scored.any():
        raise ValueError(
            f"`burn_in` is {burn_in:g}, but `times` span only {times[-1] - times[0]:g}, so nothing "
            "would be scored. It is a length of time, not a count of rows."
        )
    return scored / scored.sum()


def twin_experiment(
    model: Model,
    filter: Filter,
    times: Numbers,
    *,
    replicates: int,
    key: Key,
    inputs: PyTree = None,
    burn_in: float = 0.0,
    truth: Model | None = None,
    time_unit: TimeUnit | None = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
    checkpoint: PathLike | None = None,
) -> TwinExperiment:
    """Simulate a truth for each replicate, filter its observations, and score the result.

    Scores are summed as the scan goes, so no path is stored. Replicate `i` is replicate `i` of
    `simulate` and `assimilate` with the same key.

    Args:
        model: The model that the filter believes.
        filter: An `EnKF`, or its `.limit()`.
        times: Strictly increasing numbers or dates.
        replicates: How many independent truths to run.
        key: A JAX key.
        inputs: A pytree, frame or `Dataset` with a row for each time, as for `assimilate`.
        burn_in: The length of time after `times[0]` that is not scored.
        truth: Another model to simulate from.
        time_unit: With dates, the length of one unit of the model's time.
        chunk_size: How many replicates make one piece of work. It changes no result.
        progress: Whether to show a bar. By default, only to a person who is waiting.
        checkpoint: A folder for finished chunks, from which the same call resumes.
    """
    timeline = read_timeline(model, times, time_unit, inputs)
    intervals = timeline.intervals
    check_model("model", model, intervals)
    if truth is not None:
        check_model("truth", truth, intervals)
    setting, signal = setting_of(model, filter, intervals), truth or model
    weights = _weights(intervals.end, burn_in)
    arguments = setting, (signal, context_of(signal, intervals)), intervals, weights
    folder = open_checkpoint(
        checkpoint, TwinExperiment.kind, key, (intervals.end[0], intervals.end[-1]),
        model=model, filter=filter, times=intervals.end, burn_in=burn_in, truth=truth,
        inputs=intervals.inputs,
    )  # fmt: skip
    with watching((model, truth)) as watch:
        batch = Batch(replicates, chunk_size, progress, folder)
        kept, ranks, _ = run_replicates(_replicate, arguments, key, batch)
        cautions = (*timeline.cautions, *watch.warnings(kept))
    histogram = ranks.sum(axis=0).astype(int)
    return TwinExperiment(
        **kept, rank_histogram=histogram, filter_name=filter.name, cautions=cautions
    )
