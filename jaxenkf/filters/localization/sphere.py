"""Positions on the Earth."""

import numpy as np

from ...base.checks import as_floats, host_floats
from ...base.parts import is_traced
from ...base.types import AnyArray, Numbers
from ...records.containers import labels_of
from ...records.labels import reordered
from ...records.leaves import library

RADIUS = 6371.0  # kilometres
_AXES = ["x", "y", "z"]


def on_sphere(latitude: Numbers, longitude: Numbers) -> Numbers:
    """Places on the Earth as points `(..., 3)` in kilometres, so that distance is the chord.

    Labels are kept: `DataArray`s broadcast by their dimensions and gain the dimension `"space"`,
    and `Series` give a frame. NaN stays NaN, and infinity, which means global, stays infinity.

    Args:
        latitude: Degrees north. Beyond 90 it is refused, or gives NaN if it is traced.
        longitude: Degrees east, from any origin. It is broadcast with `latitude`.
    """
    if not is_traced((latitude, longitude)):
        if any(hasattr(type(x), "iloc") and x.ndim == 1 for x in (latitude, longitude)):
            return _of_pandas(latitude, longitude)
        if any(hasattr(type(x), "coords") for x in (latitude, longitude)):
            return _of_xarray(latitude, longitude)
    return _points(_degrees("latitude", latitude), _degrees("longitude", longitude))


def _degrees(name: str, value: Numbers) -> AnyArray:
    if is_traced(value):
        return as_floats(value)
    degrees = host_floats(name, value)
    beyond = degrees[np.isfinite(degrees) & (np.abs(degrees) > 90)]
    if name == "latitude" and beyond.size:
        raise ValueError(
            f"`latitude` holds {beyond[0]:g}, beyond 90 degrees. Give latitude first and longitude "
            "second, with NaN for a missing position."
        )
    return degrees


def _points(latitude: AnyArray, longitude: AnyArray) -> AnyArray:
    xp = library(latitude, longitude)
    try:
        shape = np.broadcast_shapes(latitude.shape, longitude.shape)
    except ValueError:
        raise ValueError(
            f"`latitude` has shape {latitude.shape} and `longitude` {longitude.shape}, which do "
            "not broadcast. For a grid, give `latitude[:, None]`."
        ) from None
    latitude, longitude = xp.broadcast_to(latitude, shape), xp.broadcast_to(longitude, shape)
    is_placed = (xp.abs(latitude) <= 90) & xp.isfinite(longitude)
    is_global = xp.isinf(latitude) | xp.isinf(longitude)
    north, east = (xp.deg2rad(xp.where(is_placed, x, 0)) for x in (latitude, longitude))
    axes = [xp.cos(north) * xp.cos(east), xp.cos(north) * xp.sin(east), xp.sin(north)]
    otherwise = xp.where(is_global, np.inf, np.nan)
    return xp.stack([xp.where(is_placed, RADIUS * x, otherwise) for x in axes], axis=-1)


def _of_pandas(latitude: Numbers, longitude: Numbers) -> Numbers:
    import pandas

    east, first, second = _degrees("longitude", longitude), *map(labels_of, (latitude, longitude))
    index = (latitude if isinstance(latitude, pandas.Series) else longitude).index
    north = _degrees("latitude", latitude)
    if first and second and north.ndim == east.ndim == 1:
        rows = (first if isinstance(latitude, pandas.Series) else second).index(0)
        north = reordered("latitude", north, 0, first.index(0), rows, "`longitude`")
        east = reordered("longitude", east, 0, second.index(0), rows, "`latitude`")
    points = _points(north, east)
    return pandas.DataFrame(points, index, pandas.Index(_AXES)) if points.ndim == 2 else points


def _of_xarray(latitude: Numbers, longitude: Numbers) -> Numbers:
    import xarray

    def points(north: Numbers, east: Numbers) -> AnyArray:
        return _points(_degrees("latitude", north), _degrees("longitude", east))

    if not all(isinstance(x, xarray.DataArray) or np.ndim(x) == 0 for x in (latitude, longitude)):
        return points(latitude, longitude)
    latitude, longitude = xarray.DataArray(latitude), xarray.DataArray(longitude)
    try:
        north, east = xarray.broadcast(*xarray.align(latitude, longitude, join="exact"))
    except ValueError:
        raise ValueError(
            "`latitude` and `longitude` have different labels along one dimension. Select the "
            "same ones from both."
        ) from None
    space = "space" if "space" not in north.dims else "cartesian"
    coords = {**east.coords, **north.coords, space: _AXES}
    return xarray.DataArray(
        points(north, east), coords, (*north.dims, space), attrs={"units": "km"}
    )
