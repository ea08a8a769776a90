"""A real field, from a netCDF file and a table to a labelled result, with no reshaping by hand."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import jaxenkf as jk
from jaxenkf import reference

from ..support.common import KEY, close, stay

pytestmark = [
    pytest.mark.heavy,
    pytest.mark.filterwarnings("ignore:numpy.ndarray size changed"),  # importing netCDF4
]


@pytest.fixture(scope="module")
def winters():
    """Pacific anomalies of 50 winters. `eofs` is under the GPL, so the file stays there."""
    from eofs.examples import example_data_path

    return xr.load_dataset(example_data_path("sst_ndjfm_anom.nc")).sst


@pytest.fixture(scope="module")
def reports(winters):
    cells = winters[30:].assign_coords(i=("latitude", range(18)), j=("longitude", range(30)))
    table = cells.to_dataframe().dropna().reset_index()
    return table.rename(columns={"time": "date", "latitude": "lat", "longitude": "lon"})


def _rmse(errors):
    return float(np.sqrt(np.nanmean(np.square(errors))))


def _local_means(members, reports):
    """The LETKF's mean by its textbook formula, cell by cell, after a test for outliers at 4."""
    predicted = members.to_numpy()[:, reports.i, reports.j]
    innovation, spread = reports.sst.to_numpy() - predicted.mean(0), predicted - predicted.mean(0)
    kept = innovation**2 <= 16 * (spread.var(0, ddof=1) + 0.04)
    lat, lon = (np.radians(reports[name].to_numpy(float)) for name in ("lat", "lon"))
    cells = np.meshgrid(members.latitude, members.longitude, indexing="ij")
    north, east = np.radians(np.array(cells, float)).reshape(2, -1, 1)
    cosine = np.sin(north) * np.sin(lat) + np.cos(north) * np.cos(lat) * np.cos(lon - east)
    rho = reference.gaspari_cohn(6371 * np.sqrt(np.maximum(2 - 2 * cosine, 0)) / 3000) * kept
    flat, noise = members.to_numpy().reshape(len(members), -1), 0.04 * np.eye(len(reports))
    analysed = reference.letkf(flat, predicted, reports.sst.to_numpy(), noise, rho)
    return analysed.mean(axis=0).reshape(members.shape[1:])


def test_one_local_analysis_of_each_winter(winters, reports):
    ships = jk.record_from_table(reports[::15], time="date", value="sst")
    i, j = (ships.inputs[name][0] for name in "ij")
    grid = jk.on_sphere(winters.latitude.values[:, None], winters.longitude.values)
    model = jk.Model(
        jk.Transition(stay),
        jk.Samples(lambda t, x: x[i, j], cov=0.04),
        jk.Ensemble(winters[:30], dim="time"),
    )
    filter = jk.EnKF(30, jk.ETKF(), localization=jk.GaspariCohn(3000.0, grid, grid[i, j]))
    means = [
        jk.assimilate(model, filter, [0], y[None], key=KEY).mean[0] for y in ships.observations
    ]
    assert _rmse(np.stack(means) - winters[30:]) == pytest.approx(0.32034, abs=5e-6)
    assert _rmse(winters[:30].mean("time") - winters[30:]) == pytest.approx(0.57865, abs=5e-6)


@pytest.mark.slow
def test_moving_ships_from_a_table_to_a_map(winters, reports, tmp_path):
    reports = reports.sample(frac=0.2, random_state=0)
    ships, key = jk.record_from_table(reports, time="date", value="sst"), jax.random.key(0)
    model = jk.Model(
        dynamics=jk.Transition(lambda t0, t1, x, key: 0.8 * x, cov=0.1),
        observation=jk.Samples(lambda t, x, inputs: x[inputs["i"], inputs["j"]], cov=0.04),
        prior=jk.Ensemble(winters[:30], dim="time"),
    )
    taper = jk.GaspariCohn(
        3000.0, jk.on_sphere(winters.latitude.values[:, None], winters.longitude.values),
        lambda t, inputs: jk.on_sphere(inputs["lat"], inputs["lon"]),
    )  # fmt: skip
    run = jk.assimilate(
        model, jk.EnKF(30, jk.ETKF(), localization=taper, outlier_limit=4), ships.times,
        ships.observations, inputs=ships.inputs, time_unit="year", key=key,
    )  # fmt: skip
    run.to_xarray()["mean"].isel(time=-1).plot()
    plt.close()
    run.to_xarray().to_netcdf(tmp_path / "sst.nc")
    mean = xr.load_dataset(tmp_path / "sst.nc")["mean"]
    xr.testing.assert_equal(mean.isnull(), winters[30:].isnull())
    first = reports[reports.date == ships.times[0]]
    close(mean[0].fillna(0), _local_means(winters[:30].fillna(0), first), atol=1e-6)
