"""A structured state gives the flat run's numbers, with its form and its labels."""

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import jaxenkf as jk

from ..support import fields
from ..support.common import KEY, close

SEA = ~np.isnan(fields.PRIOR.sst[0].to_numpy())


def _flat_run():
    """The same model, flattened by hand: the bias, five cells, real and imaginary parts."""

    def step(t0, t1, x, key, inputs):
        return jnp.concatenate([x[:1], 0.8 * x[1:6] + inputs["heat"], -x[8:], x[6:8]])

    def g(t, x, inputs):
        return jnp.stack([x[2 + 3 * inputs["row"]] + x[0], x[8]])

    bias, sst, waves = (fields.PRIOR[name].to_numpy() for name in ("bias", "sst", "waves"))
    prior = jk.Ensemble(np.column_stack([bias, sst[:, SEA], waves.real, waves.imag]))
    model = jk.Model(jk.Transition(step, [0.1] * 6 + [0.05] * 4), jk.Samples(g, 0.2), prior)
    inputs = fields.INPUTS.to_dict("list")
    record = fields.RECORD.to_numpy()
    return jk.assimilate(model, fields.FILTER, np.arange(4), record, key=KEY, inputs=inputs)


def test_a_structured_run_is_the_flat_run():
    run, flat = fields.whole_run(), _flat_run()
    close(run.mean["bias"], flat.mean[:, 0])
    close(run.mean["sst"][:, SEA], flat.mean[:, 1:6])
    close(run.mean["waves"], flat.mean[:, 6:8] + 1j * flat.mean[:, 8:])
    close(run.variance["waves"], flat.variance[:, 6:8] + flat.variance[:, 8:])
    assert np.isnan(run.state.ensemble["sst"][:, ~SEA]).all()
    close(run.log_likelihood, flat.log_likelihood)


@pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")  # on importing netCDF4
def test_labels_come_back_and_go_into_netcdf(tmp_path):
    run = fields.whole_run()
    data = run.to_xarray()
    assert data.sst_mean.dims == ("time", "lat", "lon")
    assert (data.sst_mean.units, data.sst_variance.units) == ("K", "(K)^2")
    assert (data.lat.units, data.title) == ("degrees", "A small sea")
    close(data.sst_mean.sel(lat=20, lon=5), run.mean["sst"][:, 1, 1])
    close(data.saved_top, run.saved["top"])
    assert data.rejected.sel(observed="buoy").values.tolist() == [False, False, True, False]
    assert data.indexes["time"].equals(fields.DATES.tz_convert(None))
    real = data.drop_vars("waves_mean")
    real.to_netcdf(tmp_path / "run.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "run.nc"), real)


def test_a_printed_run_names_its_leaves_and_what_was_rejected():
    run = fields.whole_run()
    text = " ".join(str(run).split())
    assert "sst: 2 × 3, 1 masked" in text
    assert "time bias sst, averaged waves[0] waves[1]" in text
    assert f"{np.nanmean(run.mean['sst'][0]):.4g} ±" in text
    assert f"consistency {run.consistency:.3g} (1 is healthy); 1 of 7 values rejected" in text
    assert "5 members" in str(run.state)


@pytest.mark.slow
def test_replicates_simulations_and_smoothing_keep_the_form():
    options = {"key": KEY, "inputs": fields.INPUTS, "time_unit": "month", "replicates": 2}
    truth = jk.simulate(fields.MODEL, fields.DATES, **options)
    assert truth.to_xarray().sst_states.dims == ("replicate", "time", "lat", "lon")
    smoothed = jk.smooth(fields.MODEL, fields.FILTER, fields.DATES, truth.observations, **options)
    run = jk.assimilate(fields.MODEL, fields.FILTER, fields.DATES, truth.observations, **options)
    xr.testing.assert_allclose(
        smoothed.to_xarray().sst_mean[:, -1], run.to_xarray().sst_mean[:, -1]
    )
    for result in (truth, smoothed, run):
        assert "first of 2 replicates" in " ".join(str(result).split())
