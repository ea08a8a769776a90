"""The paper's open questions, and what lies outside it."""

import numpy as np

from ...base.results import Table
from ...filters.analyses.kinds import EAKF, ETKF, DEnKF
from ...filters.enkf import EnKF, classical, mixed, modified
from ...models import systems
from ...studies.rates.cost import cheapest_setting
from ...studies.rates.ensemble_size import ensemble_size_study
from ...studies.rates.measures import MeanError
from ..catalogue import MODELS
from ..output import panels
from .bench import BOUNDED, MEMBERS, Bench, Finding, listed, slope


def unbounded(bench: Bench) -> Finding:
    """The outlook: a linear and a cubic observation function."""
    rows, axes = [], panels(2)
    titles = {"linear_g": "observing $x$", "cubic_g": "observing $x^3$"}
    for (name, title), ax in zip(titles.items(), axes, strict=True):
        for filter in (classical(MEMBERS), modified(MEMBERS), mixed(MEMBERS)):
            study = bench.rates(f"{name}-{filter.name}", filter, MODELS[name].build())
            study.plot(ax, on="grid")
            slopes = slope(study), slope(study, on="grid")
            rows.append(
                [name, filter.name, *slopes, listed(study.diverged / study.replicates, ".1%")]
            )
        ax.set_title(title)
    header = ["model", "filter", "sup_of_mean, all", "sup_of_mean, grid", "diverged at each step"]
    return Finding([Table(header, rows)], axes[0].figure)


def square_roots(bench: Bench) -> Finding:
    """ETKF, EAKF and DEnKF against the one limit that they share."""
    rows, (ax,) = [], panels(1)
    for analysis in (ETKF(), EAKF(), DEnKF()):
        name = type(analysis).__name__
        filter = EnKF(MEMBERS, analysis)
        study = bench.rates("mixed" if isinstance(analysis, DEnKF) else name, filter)
        bench.save(name, study)
        study.plot(ax, on="grid", label=name)
        rows.append([name, slope(study), slope(study, on="grid"), study.error(on="grid").cell(-1)])
    header = ["analysis", "sup_of_mean, all", "sup_of_mean, grid", "grid error at the finest step"]
    return Finding([Table(header, rows)], ax.figure)


def chaos(bench: Bench) -> Finding:
    """Lorenz-63 and Lorenz-96: how the error grows with the horizon."""
    rows, axes = [], panels(2)
    options = {"horizon": 4.0, "steps": [2.0**-n for n in range(7, 10)], "reference_step": 2.0**-12}
    titles = {"lorenz63": "Lorenz-63", "lorenz96": "Lorenz-96"}
    for (name, title), ax in zip(titles.items(), axes, strict=True):
        model, replicates = MODELS[name].build(), max(2, bench.replicates // 4)
        study = bench.rates(name, classical(16), model, replicates=replicates, **options)
        study.plot_growth(ax, on="grid").set_title(title)
        for until in (0.5, 1, 2, 4):
            error, rate = study.error(on="grid", until=until), slope(study, on="grid", until=until)
            rows.append([name, f"{until}", error.cell(-1), rate, listed(study.diverged, "d")])
    header = ["model", "horizon", "error at h = 1/512", "slope on the grid", "diverged by time 4"]
    return Finding([Table(header, rows)], axes[0].figure)


def ensemble_size(bench: Bench) -> Finding:
    """The error against the number of members, and the cheapest way to a wanted accuracy."""
    rows, (left, right) = [], panels(2)
    times, filter, sizes = np.linspace(0, 1, 65), classical(MEMBERS), {}
    for name, model in (("linear", systems.linear()), ("bounded", BOUNDED)):
        arguments = ensemble_size_study, model, filter, times
        sizes[name] = study = bench.run(f"size-{name}", *arguments, members=[8, 16, 32, 64])
        study.plot(left, label=f"{name} model")
        rows.append([name, study.reference, study.rate().cell()])
    steps = bench.rates(
        "mean-error", classical(32), measure=MeanError(), steps=2.0 ** -np.arange(2, 7)
    )
    plan = cheapest_setting(steps, sizes["bounded"], target=0.08)
    plan.plot(right)
    return Finding([Table(["model", "reference", "slope"], rows), *plan.report()], left.figure)
