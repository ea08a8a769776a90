"""Score a filter against simulated truths."""

from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ...base.checks import check_scalar
from ...base.parts import is_traced
from ...base.results import Report, Table, draw, plus_minus
from ...base.storage import PathLike
from ...filters.cycle import Cycle, Setting, setting_of
from ...filters.enkf import Filter
from ...models.model import Model, check_model
from ...models.signal import Signal
from ...numerics.draws import Draws, Key
from ...records.dates import TimeUnit
from ...records.times import Interval, read_times
from ...replicates.outcome import Outcome
from ...replicates.runner import Batch, run_replicates
from ...runs.driver import Row, begin, from_prior, take_row
from ..saving import Stored, open_checkpoint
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

    rmse: Any
    spread: Any
    crps: Any
    ok: Any
    rank_histogram: Any
    filter_name: str = eqx.field(static=True)

    def report(self) -> Report:
        ok = np.asarray(self.ok)
        title = (
            f"A twin experiment of the {self.filter_name} filter with "
            f"{len(self.rank_histogram) - 1} members: {len(ok):,} replicates, of which "
            f"{np.sum(~ok):,} broke down" + ("." if ok.all() else " and are left out below.")
        )
        if not ok.any():
            return [title, "To see the cause, pass a `simulate`d record to `assimilate`."]
        rows = []
        for name in SCORES:
            values = np.asarray(getattr(self, name), float)[ok]
            stderr = values.std(ddof=1) / len(values) ** 0.5 if len(values) > 1 else np.inf
            extremes = (f"{x:.4g}" for x in (np.median(values), values.max()))
            rows.append([name, plus_minus(values.mean(), stderr), *extremes])
        return [title, Table(["score", "mean ± standard error", "median", "largest"], rows)]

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


def _replicate(
    setting: Setting, truth: Model, intervals: Interval, weights: Any, draws: Draws, _: Any
) -> Outcome:
    cycle, signal = Cycle(setting, complete=True), Signal(truth, draws)
    _check_alike(signal, cycle)

    def body(before: Any, row: Any) -> Any:
        (state, carry, totals, ranks), (interval, number, weight) = before, row
        state, values, fault = signal.step(state, interval, number)
        carry = carry._replace(status=carry.status.after(fault))
        carry, step = take_row(cycle, draws, carry, Row(interval, values, number))
        now = {
            "rmse": scores.root_mean((step.mean - state) ** 2),
            "spread": scores.root_mean(step.variance),
            "crps": jnp.mean(scores.crps(step.ensemble, state)),
        }
        uniform = draws.at(number).stream("ties").uniform(len(state))
        ranks += jnp.where(weight > 0, scores.rank_counts(step.ensemble, state, uniform), 0)
        return (state, carry, jax.tree.map(lambda a, b: a + weight * b, totals, now), ranks), None

    first = (
        signal.start(intervals.end[0]),
        begin(cycle, from_prior(cycle, draws, intervals)),
        dict.fromkeys(SCORES, jnp.zeros(())),
        jnp.zeros(setting.filter.members + 1, jnp.int32),
    )
    _, last, totals, ranks = lax.scan(body, first, (intervals, jnp.arange(len(weights)), weights))[
        0
    ]
    ok = (last.status.fault == 0) & jnp.isfinite(totals["rmse"])
    kept = {name: jnp.where(ok, total, jnp.nan) for name, total in totals.items()}
    return Outcome(kept | {"ok": ok}, jnp.where(ok, ranks, 0))


def _weights(times: Any, burn_in: float) -> Any:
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
    times: Any,
    *,
    replicates: int,
    key: Key,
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
        burn_in: The length of time after `times[0]` that is not scored.
        truth: Another model to simulate from.
        time_unit: With dates, the length of one unit of the model's time.
        chunk_size: How many replicates make one piece of work. It changes no result.
        progress: Whether to show a bar. By default, only to a person who is waiting.
        checkpoint: A folder for finished chunks, from which the same call resumes.
    """
    intervals = read_times(times, time_unit).intervals
    check_model("model", model, intervals)
    if truth is not None:
        check_model("truth", truth, intervals)
    arguments = (
        setting_of(model, filter),
        truth or model,
        intervals,
        _weights(intervals.end, burn_in),
    )
    folder = open_checkpoint(
        checkpoint, TwinExperiment.kind, key, (intervals.end[0], intervals.end[-1]),
        model=model, filter=filter, times=intervals.end, burn_in=burn_in, truth=truth,
    )  # fmt: skip
    outcome = run_replicates(
        _replicate, arguments, key, Batch(replicates, chunk_size, progress, folder)
    )
    histogram = outcome.summed.sum(axis=0).astype(int)
    return TwinExperiment(**outcome.kept, rank_histogram=histogram, filter_name=filter.name)
