"""The weak rate, which the paper leaves open."""

import numpy as np

from ...base.results import Table, plus_minus
from ...filters.enkf import classical, mixed, modified
from ...plot.style import colour, finish
from ...runs.simulation import simulate
from ...studies.levels.study import level_study
from ...studies.levels.study_result import LevelStudy, Of
from ..catalogue import MODELS
from ..levels import squares
from ..output import panels
from .bench import BOUNDED, MEMBERS, Bench, Finding

_RECORDS = 8


def _slope(study: LevelStudy, of: Of) -> str:
    rate = study.rates()[of]
    return rate.cell() if rate else "none"


def _on_given_records(bench: Bench, name: str) -> list[LevelStudy]:
    """One record's differences are not monotone, so no one slope can be trusted."""
    model, times = MODELS[name].build(), np.linspace(0, 1, 513)
    records = simulate(model, times, key=bench.key, replicates=_RECORDS).observations
    options = {"levels": 5, "replicates": max(64, bench.replicates // 4)}
    return [
        bench.run(
            f"weak-{name}-{n}", level_study, model, classical(MEMBERS), times, record, **options
        )
        for n, record in enumerate(records)
    ]


def weak_rates(bench: Bench) -> Finding:
    """The weak rate: the bias of an ensemble average, over all records and on a given one."""
    averaged, given, (left, right) = [], [], panels(2)
    times, replicates = np.linspace(0, 1, 65), 64 * bench.replicates  # short runs, and a small bias
    for filter in (classical(MEMBERS), modified(MEMBERS), mixed(MEMBERS)):
        study = bench.run(
            f"weak-{filter.name}", level_study, BOUNDED, filter, times, levels=3, quantity=squares,
            replicates=replicates,
        )  # fmt: skip
        study.plot(left, of="mean")
        averaged.append([filter.name, _slope(study, "mean"), _slope(study, "distance")])
    left.set_title("$x^2$, averaged over records")
    known = len(bench.warnings)
    for place, (name, g) in enumerate((("bounded", "tanh(x)"), ("linear_g", "x"))):
        studies = _on_given_records(bench, name)
        steps, means = studies[0].steps, np.array([s.difference("mean").mean for s in studies])
        slopes = [rate.slope for study in studies if (rate := study.rates()["mean"])]
        slope = plus_minus(round(np.mean(slopes), 2), np.std(slopes, ddof=1) / len(slopes) ** 0.5)
        right.loglog(steps, means.T, color=colour(place), alpha=0.25, linewidth=0.8)
        typical, label = np.sqrt(np.mean(means**2, axis=0)), f"g = {g}: slope {slope}"
        right.loglog(steps, typical, "o-", color=colour(place), label=label)
        given.append([g, slope, f"{min(slopes):.2f} to {max(slopes):.2f}"])
    # That one record's line is bent is the finding, which the range of slopes shows.
    bench.warnings[known:] = [text for text in bench.warnings[known:] if "bent" not in text]
    right.set_xscale("log", base=2)
    right.set_title(f"$x$, on each of {_RECORDS} records")
    finish(right, "step $h$", "mean difference\nfrom twice the step")
    tables = [
        Table(["filter", "weak slope of x², over records", "slope of the distance"], averaged),
        Table(["g", "classical filter's weak slope on a record", "range"], given),
    ]
    return Finding(tables, left.figure)
