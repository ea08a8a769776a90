"""Fields, and long vectors over time, as pictures."""

from typing import NamedTuple

import numpy as np

from ..records.dates import are_dates, instants
from ..records.leaves import Leaf
from ..records.series import Series, date_text
from .selection import Selection
from .style import Drawn, check_index, finish

_MASKED = "#BBBBBB"


class Picture(NamedTuple):
    """Values at every time, and what a colour bar says of them."""

    values: np.ndarray
    label: str
    signed: bool = False


def time_axis(series: Series) -> np.ndarray:
    """Dates if Matplotlib can place them, and numbers otherwise."""
    labels = series.row_labels()
    if are_dates(labels) and (dates := instants("times", labels)).dtype.kind == "M":
        return dates
    return np.reshape(series.times, (-1, np.shape(series.times)[-1]))[0]


def over_time(ax: Drawn, name: str) -> Drawn:
    """Label the axes. Dates are written short, since whole ones run into each other."""
    from matplotlib import dates

    if isinstance(ax.xaxis.get_major_formatter(), dates.AutoDateFormatter):
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(ax.xaxis.get_major_locator()))
    return finish(ax, "time", name)


def _colours(values: np.ndarray, signed: bool) -> dict[str, object]:
    from matplotlib import colormaps

    scale = {"cmap": colormaps["RdBu_r" if signed else "viridis"].with_extremes(bad=_MASKED)}
    finite = np.abs(values[np.isfinite(values)])
    if not signed or not finite.any():
        return dict(scale)
    reach = np.quantile(finite, 0.995) or finite.max()
    return {**scale, "vmin": -reach, "vmax": reach}


def _mesh(ax: Drawn, x: np.ndarray, y: np.ndarray, values: np.ndarray, picture: Picture) -> None:
    options = {"shading": "nearest", "rasterized": True, **_colours(values, picture.signed)}
    mesh = ax.pcolormesh(x, y, values, **options)  # pyright: ignore[reportArgumentType]
    ax.figure.colorbar(mesh, ax=ax, label=picture.label)


def space_time(ax: Drawn, series: Series, picture: Picture, name: str = "component") -> Drawn:
    _mesh(ax, time_axis(series), np.arange(picture.values.shape[1]), picture.values.T, picture)
    return over_time(ax, name)


def _axis(leaf: Leaf, axis: int) -> tuple[np.ndarray | None, str]:
    """The coordinates along an axis, if they can place cells, and its name."""
    labels, numbered = leaf.labels, f"index on axis {axis}"
    if labels is None or labels.dims[axis] is None:
        return None, numbered
    dim, index = labels.dims[axis], np.asarray(labels.indexes[axis])
    steps = np.diff(index.astype(float)) if index.dtype.kind in "iuf" else np.zeros(1)
    if not ((steps > 0).all() or (steps < 0).all()):
        return None, f"{dim} (index)"
    attrs = labels.coords[dim].attrs if dim in labels.coords else {}
    units = f" ({str(attrs['units']).replace('_', ' ')})" if "units" in attrs else ""
    return index, f"{attrs.get('long_name', dim)}{units}"


def image(ax: Drawn, selection: Selection, picture: Picture) -> Drawn:
    """A field at one time, or else a vector at all times."""
    series, leaf, row = selection.series, selection.leaf, selection.view.row
    if selection.free_axes == 1:
        return space_time(ax, series, picture)
    check_index("row", row, len(picture.values))
    values, count = picture.values[row], len(leaf.shape)
    (y, y_name), (x, x_name) = (_axis(leaf, axis) for axis in (count - 2, count - 1))
    if x is None and y is None:
        aspect = "equal" if max(values.shape) <= 4 * min(values.shape) else "auto"
        options = {"origin": "lower", "aspect": aspect, **_colours(values, picture.signed)}
        drawn = ax.imshow(values, **options)  # pyright: ignore[reportArgumentType]
        ax.figure.colorbar(drawn, ax=ax, label=picture.label)
    else:
        y, x = (
            np.arange(n) if at is None else at for at, n in zip((y, x), values.shape, strict=True)
        )
        _mesh(ax, x, y, values, picture)
    layer = leaf.caption(selection.cell) if max(leaf.shape[: count - 2], default=1) > 1 else None
    ax.set_title(f"{layer or leaf.caption()} at time {date_text(series.row_labels()[row])}")
    return finish(ax, x_name, y_name)
