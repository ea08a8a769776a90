"""The experiment of `jaxenkf paper` that sets two filters beside Bayes' filter."""

import dataclasses
import functools

import numpy as np

from ..base.results import Table, plus_minus
from ..filters.enkf import classical
from ..filters.particle import ParticleFilter
from ..models import systems
from ..models.priors import Gaussian
from ..models.sde import SDE
from ..plot.style import GREY, MARKERS, Z95, colour, finish
from ..runs.exact.grid import grid_filter
from ..studies.rates.ensemble_size import ensemble_size_study
from .experiments import Bench, Finding
from .output import panels

_SIZES = np.array([16, 64, 256, 1024, 4096])


def double_well(bench: Bench) -> Finding:
    """The distance from Bayes' filter as members are added: an EnKF beside particles."""
    model = dataclasses.replace(
        systems.double_well(observation_cov=1.0, continuous=False),
        dynamics=SDE(drift=systems.DoubleWell(), cov=0.5, substeps=10),
        prior=Gaussian(np.zeros(1), 0.25),
    )
    exact = functools.partial(grid_filter, grid=np.linspace(-4, 4, 81))
    rows, (ax,) = [], panels(1)
    for place, filter in enumerate((classical(2), ParticleFilter(2))):
        arguments = ensemble_size_study, model, filter, np.arange(16.0)
        study = bench.run(f"well-{filter.name}", *arguments, members=_SIZES, reference=exact)
        distance = np.sqrt(study.error().mean)
        stderr, rate = study.error().stderr / (2 * distance), study.rate()
        ax.errorbar(
            _SIZES,
            distance,
            Z95 * stderr,
            marker=MARKERS[place],
            color=colour(place),
            label=filter.name,
        )
        cells = map(plus_minus, distance, stderr)
        rows.append([filter.name, *cells, f"{rate.slope / 2:.3f} ± {rate.stderr / 2:.3f}"])
    ax.loglog(_SIZES, 0.35 / np.sqrt(_SIZES), "--", color=GREY, label="slope −½")
    finish(ax, "members", "RMS distance from the grid's mean")
    # That the EnKF's line bends is the finding, and the smallest sizes are meant to be too small.
    expected = ("is bent", "size collapsed")
    bench.warnings[:] = [text for text in bench.warnings if not any(x in text for x in expected)]
    return Finding([Table(["filter", *map(str, _SIZES), "slope"], rows)], ax.figure)
