"""Parameters and data in the user's own forms, in and out; and mistakes."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxenkf as jk

from ..support.common import close, exact_members, ring
from ..support.figures import drawn, warnings_on
from ..support.mistakes import is_refused
from ..support.processes import ROOT
from .problems import COV, DATA, MATRIX, MEAN, inverted, posterior

MEMBERS, VARIANCES = MEAN + exact_members(20, COV), np.array([0.1, 0.2, 0.3])
DAYS = pd.date_range("2024-01-01", periods=3, name="day")
SQUARE_ROOT = jk.ESMDA(2, jk.ETKF())


@pytest.fixture(scope="module")
def fit():
    def forward(x):
        return pd.Series(MATRIX @ [x["level"], x["slope"]], DAYS)[::-1]

    prior = jk.Ensemble({"slope": MEMBERS[:, 1], "level": MEMBERS[:, 0]})
    data, cov = pd.Series(DATA, DAYS, name="height"), pd.Series(VARIANCES, DAYS).iloc[[1, 2, 0]]
    return inverted(jk.external(forward), prior, data, cov, method=SQUARE_ROOT)


def test_labels_win_in_the_covariance_and_in_a_simulators_result(fit):
    mean, cov = posterior(noise=np.diag(VARIANCES))
    close([fit.mean["level"], fit.mean["slope"]], mean)
    close(fit.variance["slope"], cov[1, 1])
    close(fit.prior_ensemble["slope"], MEMBERS[:, 1])
    assert f"slope {MEAN[1]:g} ± 1 {mean[1]:.4g}" in " ".join(str(fit).split())


def test_it_converts_to_xarray_and_saves(fit, tmp_path):
    fit.save(tmp_path / "fit.npz")
    loaded = jk.load(tmp_path / "fit.npz")
    dataset = loaded.to_xarray()
    assert dataset.identical(fit.to_xarray())
    assert str(loaded) == str(fit)
    close(dataset["slope_ensemble"], fit.ensemble["slope"])
    close(dataset["predicted"].sel(day="2024-01-03"), fit.predicted[:, 2])
    close(dataset["misfit"].sel(round=2), fit.misfit[2])
    dataset.to_netcdf(tmp_path / "fit.nc")


def test_a_file_of_format_1_opens():
    fit = jk.load(ROOT / "tests/data/format-1/inversion.npz")
    close([fit.mean["level"], fit.mean["slope"]], posterior(noise=np.diag(VARIANCES))[0])


def test_it_draws_its_parameters_its_misfit_and_its_fit(fit):
    assert [label.get_text() for label in drawn(fit.plot).get_yticklabels()] == ["level", "slope"]
    assert drawn(fit.plot, parameter="slope").get_xlabel() == "slope"
    close(drawn(fit.plot_misfit).lines[-1].get_ydata(), fit.misfit)
    ax = drawn(fit.plot_fit)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("day", "height")
    assert "misses the data" in warnings_on(drawn(inverted(data=[0, 50, 0]).plot))


@pytest.mark.slow
def test_a_masked_field_is_fitted_to_data_of_several_kinds():
    """Each cell is seen once with the prior's own variance, which halves it."""
    members = np.full((20, 5, 4), np.nan)
    members[:, 1:] = exact_members(20, np.eye(16)).reshape(20, 4, 4)
    field = xr.DataArray(members, {"y": [0, 1, 2, 3, 4]}, ("run", "y", "x")).transpose(..., "run")
    data = {"real": np.full((3, 4), 2.0), "wave": np.array([2 + 2j, np.nan])}

    def forward(x):
        return {"real": x[:3], "wave": x[4, :2] + 1j * x[4, 2:]}

    data["real"][0] = np.nan
    cov = {"real": 1.0, "wave": 2.0}
    fit = inverted(forward, jk.Ensemble(field, dim="run"), data, cov, method=SQUARE_ROOT)
    expected = np.array([[np.nan] * 4, [1] * 4, [1] * 4, [0] * 4, [1, 0, 1, 0]])
    np.testing.assert_allclose(fit.to_xarray()["mean"].transpose("y", "x"), expected, atol=1e-9)
    np.testing.assert_allclose(fit.variance, 1 - expected / 2)
    assert fit.predicted["wave"].shape == (20, 2)
    drawn(fit.plot)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"forward": MATRIX}, "`forward` must be a function"),
        ({"forward": lambda x: x}, r"`forward\(x\)` has shape \(2,\), but `data` has shape \(3,\)"),
        ({"forward": lambda x: np.sin(MATRIX @ x)}, "`forward` failed.*`external`"),
        ({"prior": MEAN}, "`prior` must be like"),
        ({"prior": jk.Ensemble(MEMBERS[:5])}, "20 `members`"),
        ({"data": [np.nan] * 3}, "`data` are empty or all NaN"),
        ({"data": [0, np.inf, 1]}, "`data` hold infinity"),
        ({"cov": [1.0, 1.0]}, r"`cov` has shape \(2,\)"),
        ({"cov": [1.0, 0.0, 1.0]}, "`cov` has a variance of 0"),
        ({"cov": jnp.sin}, "`cov` must be numbers"),
        ({"method": jk.EKI}, "`method` must be like"),
        ({"max_failed": 19}, "`max_failed` must leave two"),
        ({"bounds": (1, 0)}, "`bounds` cross"),
        ({"method": jk.EKS(), "members": 3}, "at least 4 `members`"),
        ({"method": jk.EKS(), "localization": ring(1, 2)}, "`EKS` takes no `localization`"),
        ({"localization": ring(1, 2)}, "`observation_positions`"),
    ],
)
def test_a_mistake_is_refused_before_compiling(options, message, compilations):
    is_refused(lambda: inverted(**options), message, compilations)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"method": jk.EKI()}, "Give it `steps`"), ({"checkpoint": "rounds"}, "need the host")],
)
def test_what_needs_the_host_is_refused_inside_jit(options, message):
    with pytest.raises(ValueError, match=message):
        jax.jit(lambda data: inverted(data=data, **options).mean)(DATA)
