"""One small labelled model with a masked field, a complex spectrum and a number."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr

import jaxenkf as jk

from .common import KEY

_WAVES = np.sin(np.arange(5.0 * 11).reshape(5, 11) ** 2)
PRIOR = xr.Dataset(
    {
        "sst": (("time", "lat", "lon"), _WAVES[:, :6].reshape(5, 2, 3), {"units": "K"}),
        "waves": (("time", "k"), _WAVES[:, 6:8] + 1j * _WAVES[:, 8:10]),
        "bias": ("time", _WAVES[:, 10]),
    },
    {"time": np.arange(5), "lat": ("lat", [10, 20], {"units": "degrees"}), "lon": [0.0, 5, 10]},
    {"title": "A small sea"},
)
PRIOR["sst"][:, 0, 1] = np.nan
DATES = pd.date_range("2024-01-01", periods=4, freq="MS", tz="Europe/Berlin")
RECORD = pd.DataFrame({"buoy": [0.5, np.nan, 40, 0.2], "radar": [0.1, 0.3, 0.0, -0.2]}, DATES)
INPUTS = pd.DataFrame({"heat": [0.1, 0.2, 0.3, 0.4], "row": [0, 1, 1, 0]}, DATES)
FILTER = jk.EnKF(5, jk.ETKF(), outlier_limit=6)


def _step(t0, t1, x, key, inputs):
    return {"sst": 0.8 * x["sst"] + inputs["heat"], "waves": 1j * x["waves"], "bias": x["bias"]}


def _g(t, x, inputs):
    return jnp.stack([x["sst"][inputs["row"], 2] + x["bias"], x["waves"][0].imag])


def _highest(t, ensemble):
    return {"top": jax.tree.map(jnp.nanmax, ensemble["sst"])}


MODEL = jk.Model(jk.Transition(_step, 0.1), jk.Samples(_g, 0.2), jk.Ensemble(PRIOR, dim="time"))


def run_rows(rows, filter=FILTER, **options):
    options = {"key": KEY, "inputs": INPUTS, "time_unit": "month", "save": _highest} | options
    return jk.assimilate(MODEL, filter, DATES[rows], RECORD[rows], **options)


@functools.cache
def whole_run():
    return run_rows(slice(None))
