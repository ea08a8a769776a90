"""More experiments of `jaxenkf paper`: the questions that follow it."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

from ..base.results import Table, plus_minus
from ..base.types import Numbers, Scalar
from ..filters.analyses.etkf import ETKF
from ..filters.enkf import EnKF, classical, mixed, modified
from ..models import systems
from ..models.model import Model
from ..numerics.draws import Key
from ..plot.style import Z95, colour, finish
from ..runs.assimilate import assimilate
from ..runs.exact.kalman import kalman_filter
from ..runs.simulate import simulate
from ..studies.rates.convergence import convergence_study
from ..studies.rates.measures import MeanError
from ..studies.sweeps.result import Sweep
from ..studies.sweeps.sweep import sweep
from .experiments import BOUNDED, MEMBERS, STEPS, Bench, Finding, grid, slope
from .options import MODELS
from .output import panels

_Q, _C = 1.0, 0.25
_SIZES, _COUNTS, _FINEST = (8, 32, 128), (4, 8, 16, 32), 512


def _correlated(model: Model, cross_cov: Numbers) -> Model:
    observation = dataclasses.replace(model.observation, cross_cov=cross_cov)
    return dataclasses.replace(model, observation=observation)


def _settled_error(
    key: Key, filter: EnKF, model: Model, truth: Model, horizon: int, step: float
) -> Scalar:
    """The squared error of the filter's mean, averaged over the second half of the time."""
    times = step * np.arange(round(horizon / step) + 1)
    signal = simulate(truth, times, key=key)
    errors = assimilate(model, filter, times, signal.observations, key=key).mean - signal.states
    return jnp.mean(errors[len(times) // 2 :] ** 2)


def _cell(found: Sweep, of: str, *place: int) -> str:
    return plus_minus(found.mean[of][place], found.stderr[of][place])  # pyright: ignore


def _heeded_or_ignored(key: Key, cross_cov: Scalar) -> dict[str, Scalar]:
    plain = systems.ornstein_uhlenbeck(cov=_Q, observation_cov=_C)
    truth = _correlated(plain, cross_cov.reshape(1, 1))
    filter = modified(MEMBERS)  # on a linear model it has no sampling error
    heeded, ignored = (
        _settled_error(key, filter, model, truth, 8, 2**-8) for model in (truth, plain)
    )
    return {"heeded": heeded, "ignored": ignored, "cost": ignored - heeded}


def _kalman_bucy(
    cov: float, observation_cov: np.ndarray | float, cross_cov: np.ndarray | float = 0.0
) -> np.ndarray:
    """Where `2P + (P + S)²/C = Q`: the exact filter's variance for `dX = −X dt`."""
    root = np.sqrt(observation_cov * (observation_cov + 2 * cross_cov + cov))
    return root - observation_cov - cross_cov


def correlated(bench: Bench) -> Finding:
    """Correlated noise: whether the rate survives it, and what ignoring it costs."""
    rates, (left, right), model = [], panels(2), _correlated(BOUNDED, 0.25 * np.eye(2))
    for filter in (classical(MEMBERS), modified(MEMBERS), mixed(MEMBERS)):
        study = bench.rates(f"correlated-{filter.name}", filter, model, steps=STEPS[:5])
        study.plot(left, on="grid")
        rates.append([filter.name, slope(study), slope(study, on="grid")])
    crosses = np.array([-0.45, -0.25, 0.0, 0.25, 0.35, 0.45])
    found = bench.run("correlated-cost", sweep, _heeded_or_ignored, {"cross_cov": crosses})
    gain = _kalman_bucy(_Q, _C) / _C
    exact = {
        "heeded": _kalman_bucy(_Q, _C, crosses),
        "ignored": (_Q + gain**2 * _C - 2 * gain * crosses) / (2 + 2 * gain),
    }
    exact["cost"] = exact["ignored"] - exact["heeded"]
    for of in ("heeded", "ignored"):
        found.plot(right, of=of)
    right.plot(*[crosses, exact["heeded"], "k:", crosses, exact["ignored"], "k:"], linewidth=1)
    right.set(ylabel="mean-square error; dotted: exact")
    costs = [
        [f"{cross:g}", *(f"{_cell(found, of, n)} ({x[n]:z.4f})" for of, x in exact.items())]
        for n, cross in enumerate(crosses)
    ]
    tables = [
        Table(["filter", "sup_of_mean, all", "sup_of_mean, grid"], rates),
        Table(["cross_cov", *(f"{of} (exact)" for of in exact)], costs),
    ]
    return Finding(tables, left.figure)


def long_times(bench: Bench) -> Finding:
    """Whether the error is uniform in time: its mean over the second half of each horizon."""
    rows, axes = [], panels(2)
    cases = {
        "ornstein_uhlenbeck": (classical(MEMBERS), 128, STEPS[:3], 2**-9),
        "lorenz63": (classical(16), 32, STEPS[3:], 2**-12),
    }
    for (name, (filter, horizon, steps, fine)), ax in zip(cases.items(), axes, strict=True):
        options = grid(steps, horizon=horizon, reference_step=fine, save=False)
        study = bench.run(
            f"long-{name}", convergence_study, MODELS[name].build(), filter, **options
        )
        ends = 2.0 ** np.arange(np.log2(horizon) + 1)
        windows = [{"on": "grid", "burn_in": end / 2, "until": end} for end in ends]
        errors = [study.error("time_mean", **window) for window in windows]
        for end, window, error in zip(ends, windows, errors, strict=True):
            rate = study.rate("time_mean", **window).cell()
            rows.append(
                [name, f"{end:g}", error.cell(-1), rate, slope(study, on="grid", until=end)]
            )
        for n, step in enumerate(steps):
            means, bars = zip(*((x.mean[n], Z95 * x.stderr[n]) for x in errors), strict=True)
            ax.errorbar(ends, means, bars, color=colour(n), label=f"h = 1/{1 / step:.0f}")
        ax.set(xscale="log", yscale="log", title=name)
        finish(ax, "horizon", "mean-square error on the grid,\nover the second half")
    header = ["model", "horizon", "time_mean, finest step", "its slope", "slope of sup_of_mean"]
    return Finding([Table(header, rows)], axes[0].figure)


def _with_noise(key: Key, system: Callable[..., Model], cov: Scalar) -> dict[str, Scalar]:
    model = system(observation_cov=cov)
    return {"mean-square error": _settled_error(key, EnKF(32, ETKF()), model, model, 4, 2**-11)}


def observation_noise(bench: Bench) -> Finding:
    """The filter's root-mean-square error against the observation noise."""
    noises, rows, (ax,) = 10.0 ** -np.arange(1, 5), [], panels(1)
    over = {"system": [systems.ornstein_uhlenbeck, systems.double_well], "cov": noises}
    found = bench.run("observation-noise", sweep, _with_noise, over)
    found.plot(ax, along="cov")
    for system in over["system"]:
        rate = found.rate("cov", system=system)
        halved = f"{rate.slope / 2:.4f} [{rate.low / 2:.4f}, {rate.high / 2:.4f}]"
        rows.append([system.__name__, halved, " ".join(f"{x / 2:.3f}" for x in rate.local_slopes)])
    x, y = np.log(noises), np.log(_kalman_bucy(0.5, noises)) / 2
    local = " ".join(f"{each:.3f}" for each in np.diff(y) / np.diff(x))
    rows.append(["ornstein_uhlenbeck, exact", f"{np.polyfit(x, y, 1)[0]:.4f}", local])
    return Finding([Table(["model", "slope of the root", "local slopes"], rows)], ax.figure)


def _split_error(key: Key, members: int, count: int) -> dict[str, Scalar]:
    """Squared distances from the exact mean at time 1: with few members, long steps, or both."""
    model, times = systems.linear(), np.linspace(0, 1, _FINEST + 1)
    record = simulate(model, times, key=key).observations
    merged = jnp.concatenate([record[:1], record[1:].reshape(count, -1, 2).sum(axis=1)])
    fine, coarse = (times, record), (times[:: _FINEST // count], merged)
    exact = kalman_filter(model, *fine).mean[-1]
    means = {
        "sampling": assimilate(model, classical(members), *fine, key=key).mean[-1],
        "step": kalman_filter(model, *coarse).mean[-1],
        "total": assimilate(model, classical(members), *coarse, key=key).mean[-1],
    }
    errors = {name: jnp.sum((mean - exact) ** 2) for name, mean in means.items()}
    return errors | {"excess": errors["total"] - errors["sampling"] - errors["step"]}


def step_and_size(bench: Bench) -> Finding:
    """The step's error at each ensemble size, and whether it adds to the sampling error."""
    rates, axes, steps, studies = [], panels(2), [1 / count for count in _COUNTS], {}
    for name, ax in zip(("bounded", "linear"), axes, strict=True):
        for members in _SIZES:
            arguments = f"step-{name}-{members}", classical(members), MODELS[name].build(), steps
            studies[members] = study = bench.rates(*arguments, measure=MeanError())
            study.plot(ax, kind="final", label=f"{members} members").set_title(name)
            rates.append([name, f"{members}", slope(study, "final"), study.error("final").cell(-1)])
    over, rows = {"members": _SIZES, "count": _COUNTS[::3]}, []
    found = bench.run("step-and-size", sweep, _split_error, over, replicates=2 * bench.replicates)
    for i, j in np.ndindex(len(_SIZES), 2):
        cells = (_cell(found, of, i, j) for of in ("total", "sampling", "step", "excess"))
        own = studies[_SIZES[i]].error("final").cell(-j)
        rows.append([f"{_SIZES[i]}", f"1/{over['count'][j]}", *cells, own])
    header = ["members", "step", "total", "sampling", "exact filter's step", "excess", "own step"]
    slopes = Table(["model", "members", "slope of final", "at the finest step"], rates)
    return Finding([slopes, Table(header, rows)], axes[0].figure)
