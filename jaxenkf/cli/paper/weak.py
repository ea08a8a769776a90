"""The weak rate, which the paper leaves open."""

import jax.numpy as jnp
import numpy as np

from ...base.results import Table
from ...base.types import Scalar, Vector
from ...filters.enkf import EnKF, classical, mixed, modified
from ...plot.style import MARKERS, Drawn, colour, finish
from ...runs.simulation import simulate
from ...studies.levels.study import level_study
from ...studies.levels.study_result import LevelStudy, Of
from ..catalogue import MODELS
from ..output import panels
from .bench import BOUNDED, MEMBERS, Bench, Finding

_RECORDS, _FEW = 16, 64


def _bump(t: Scalar, x: Vector) -> Scalar:
    """Smooth and bounded, as in weak error theorems. The bias of `x` is zero by symmetry."""
    return jnp.exp(-x @ x / 2)


def _slope(study: LevelStudy, of: Of) -> str:
    rate = study.rates()[of]
    return rate.cell() if rate else "none"


def _over_records(bench: Bench, ax: Drawn) -> Table:
    rows, times = [], np.linspace(0, 1, 65)
    options = {"levels": 3, "quantity": _bump, "replicates": 16 * bench.replicates}  # short runs
    for filter in (classical(MEMBERS), modified(MEMBERS), mixed(MEMBERS)):
        study = bench.run(f"weak-{filter.name}", level_study, BOUNDED, filter, times, **options)
        study.plot(ax, of="mean")
        rows.append([filter.name, _slope(study, "mean"), _slope(study, "distance")])
    ax.set_title(r"$\exp(-|x|^2/2)$, averaged over records")
    return Table(["filter", "weak slope, over records", "slope of the distance"], rows)


def _on_each_record(bench: Bench, name: str, filter: EnKF, replicates: int) -> list[LevelStudy]:
    model, times, known = MODELS[name].build(), np.linspace(0, 1, 513), len(bench.warnings)
    records = simulate(model, times, key=bench.key, replicates=_RECORDS).observations
    label, options = f"weak-{name}-{filter.name}", {"levels": 5, "replicates": replicates}
    studies = [
        bench.run(f"{label}-{n}", level_study, model, filter, times, record, **options)
        for n, record in enumerate(records)
    ]
    # One record's line is uneven, and may dip into its noise. Only their average is fitted.
    said, expected = bench.warnings[known:], ("is bent", "lost in its sampling error")
    bench.warnings[known:] = [text for text in said if not any(x in text for x in expected)]
    return studies


def _typical_slope(steps: np.ndarray, means: np.ndarray) -> str:
    """Of the root mean square over records, with the jackknife's standard error."""
    squares = np.sum(means**2, axis=0)
    slope, *others = np.polyfit(np.log(steps), np.log([squares, *(squares - means**2)]).T / 2, 1)[0]
    return f"{slope:.2f} ± {np.std(others) * (len(others) - 1) ** 0.5:.2f}"


def _on_given_records(bench: Bench, ax: Drawn) -> Table:
    """The modified filter draws no noise, so a few replicates show its bias."""
    rows, cases = [], [
        ("bounded", "tanh(x)", classical(MEMBERS), max(4 * _FEW, bench.replicates // 4)),
        ("bounded", "tanh(x)", modified(MEMBERS), _FEW),
        ("linear_g", "x", modified(MEMBERS), _FEW),
    ]  # fmt: skip
    for place, (name, g, filter, replicates) in enumerate(cases):
        studies = _on_each_record(bench, name, filter, replicates)
        steps, means = studies[0].steps, np.array([s.difference("mean").mean for s in studies])
        slopes = [rate.slope for study in studies if (rate := study.rates()["mean"])]
        slope, typical = _typical_slope(steps, means), np.sqrt(np.mean(means**2, axis=0))
        label = f"{filter.name}, g = {g}: slope {slope}"
        ax.loglog(steps, typical, marker=MARKERS[place], color=colour(place), label=label)
        rows.append([filter.name, g, slope, f"{min(slopes):.2f} to {max(slopes):.2f}"])
    ax.set_xscale("log", base=2)
    ax.set_title(f"$x$ on a given record: RMS of {_RECORDS}")
    finish(ax, "step $h$", "mean difference\nfrom twice the step")
    return Table(["filter", "g", "weak slope on a given record", "single records"], rows)


def weak_rates(bench: Bench) -> Finding:
    """The weak rate: the bias of an ensemble average, over all records and on a given one."""
    left, right = panels(2)
    return Finding(
        [_over_records(bench, left), _on_given_records(bench, right)], left.figure.figure
    )
