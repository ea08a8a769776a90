"""States, estimates and innovations over time."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..base.results import draw
from ..filters.stages import Diagnostics
from ..records.observations import read_record, shaped
from ..records.series import Series
from ..runs.results import Estimate, Run
from ..runs.simulation_result import Simulation
from .style import GREY, Z95, axes, check_index, colour, finish

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LINES = 8


def _one(array: Any, replicate: int) -> np.ndarray:
    stacked = np.reshape(array, (-1, *np.shape(array)[-2:]))
    check_index("replicate", replicate, len(stacked))
    return np.asarray(stacked[replicate])


def _times(series: Series) -> np.ndarray:
    """Dates if Matplotlib can place them, and numbers otherwise."""
    labels = series.labels if series.labels.dtype.kind == "M" else np.asarray(series.times)
    return labels.reshape(-1, labels.shape[-1])[0]


def _picture(ax: "Axes", times: Any, values: np.ndarray, name: str, *, signed: bool) -> "Axes":
    finite = np.abs(values[np.isfinite(values)])
    reach = np.quantile(finite, 0.995) if finite.size else 1
    scale: Any = (
        {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach} if signed else {"cmap": "viridis"}
    )
    mesh = ax.pcolormesh(
        times, np.arange(values.shape[1]), values.T, shading="nearest", rasterized=True, **scale
    )
    ax.figure.colorbar(mesh, ax=ax, label=name)
    return finish(ax, "time", "component")


def _record(name: str, given: Any, shape: tuple[int, int], replicate: int) -> np.ndarray:
    values = shaped(name, read_record(name, given, None)[0], *shape)
    return _one(values, replicate if values.ndim == 3 else 0)


def _column(name: str, given: Any, shape: tuple[int, int], component: int, replicate: int) -> Any:
    if np.ndim(given) == 1:
        return _record(name, given, (shape[0], 1), 0)[:, 0]
    return _record(name, given, shape, replicate)[:, component]


@draw.register
def _(
    estimate: Estimate, ax: Any, *, component: Any, truth: Any, observations: Any, replicate: int
) -> Any:
    mean, times = _one(estimate.mean, replicate), _times(estimate)
    shape = mean.shape[0], mean.shape[1]
    if component is None and shape[1] > _MOST_LINES:
        if observations is not None:
            raise ValueError("`observations` are drawn for one `component`. Choose one.")
        if truth is None:
            return _picture(axes(ax), times, mean, "ensemble mean", signed=False)
        errors = mean - _record("truth", truth, shape, replicate)
        return _picture(axes(ax), times, errors, "mean − truth", signed=True)
    check_index("component", component := component or 0, shape[1])
    ax, middle = axes(ax), mean[:, component]
    margin = Z95 * np.sqrt(_one(estimate.variance, replicate)[:, component])
    name, shade = ("filtered", colour(0)) if isinstance(estimate, Run) else ("smoothed", colour(1))
    ax.fill_between(times, middle - margin, middle + margin, color=shade, alpha=0.2, linewidth=0)
    ax.plot(times, middle, color=shade, label=f"{name} mean, 95% band")
    if truth is not None:
        values = _column("truth", truth, shape, component, replicate)
        ax.plot(times, values, "--", color="black", linewidth=1, label="truth")
    if observations is not None:
        values = _column("observations", observations, shape, component, replicate)
        ax.plot(times, values, ".", color=GREY, markersize=4, label="observations")
    return finish(ax, "time", f"x[{component}]")


@draw.register
def _(simulation: Simulation, ax: Any, *, component: int | None) -> Any:
    states, times = _one(simulation.states, 0), _times(simulation)
    if component is None and states.shape[1] > _MOST_LINES:
        return _picture(axes(ax), times, states, "state", signed=False)
    check_index("component", component or 0, states.shape[1])
    ax = axes(ax)
    for index in range(states.shape[1]) if component is None else [component]:
        ax.plot(times, states[:, index], color=colour(index), label=f"x[{index}]")
    return finish(ax, "time", "state")


@draw.register
def _(rows: Diagnostics, ax: Any, *, run: Run, component: int | None, replicate: int) -> Any:
    scores = _one(rows.innovation, replicate) / np.sqrt(_one(rows.innovation_variance, replicate))
    times, name = _times(run), "innovation / its standard deviation"
    if component is None and scores.shape[1] > _MOST_LINES:
        return _picture(axes(ax), times, scores, name, signed=True)
    check_index("component", component or 0, scores.shape[1])
    ax = axes(ax)
    ax.axhspan(-Z95, Z95, color=GREY, alpha=0.15, linewidth=0, label="95% expected")
    for index in range(scores.shape[1]) if component is None else [component]:
        label = f"y[{index}]" if run.names is None else str(run.names[index])
        ax.plot(times, scores[:, index], ".", color=colour(index), label=label)
    return finish(ax, "time", name)
