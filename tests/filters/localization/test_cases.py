"""Platforms that move, the sphere, global variables and fields, through the public calls."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxenkf as jk

from ...support.common import KEY, close, each_analysis, mean_is, ring, static_model, stay
from .reference import evidence, lattice, letkf, weights

RING, SPIN_UP = np.arange(40), 100


def _lorenz96(observation):
    return dataclasses.replace(jk.systems.lorenz96(), observation=observation)


def _where(t, inputs):
    return inputs["place"]


def _between_points(t, x, inputs):
    return jnp.interp(inputs["place"], jnp.arange(len(x)), x, period=len(x))


def _error(run, truth):
    return np.sqrt(np.mean((run.mean - truth.states) ** 2, axis=-1))[..., SPIN_UP:].mean()


@pytest.mark.slow
def test_drifting_platforms_are_followed_and_compile_once(compilations):
    rng, times = np.random.default_rng(0), 0.05 * np.arange(512)
    model = _lorenz96(jk.Samples(_between_points, 1.0))
    taper = jk.GaspariCohn(7.0, RING, _where, period=40)
    filter = jk.EnKF(20, jk.ETKF(), inflation=1.03, localization=taper)
    places = 2 * np.arange(20) + np.cumsum(rng.normal(0.1, 0.02, (512, 20)), axis=0)
    truth = jk.simulate(model, times, inputs={"place": places}, key=KEY)
    missing = rng.random(places.shape) < 0.2
    record, known = (np.where(missing, np.nan, x) for x in (truth.observations, places))
    run = jk.assimilate(model, filter, times, record, inputs={"place": known}, key=KEY)
    assert _error(run, truth) < 0.6  # the noise is 1, and a lost filter's error over 2
    compilations.clear()
    jk.assimilate(model, filter, times, record, inputs={"place": known + 0.5}, key=KEY)
    assert compilations == []
    known[7, np.flatnonzero(~missing[7])[0]] = np.nan
    with pytest.raises(jk.BreakdownError, match="row 7"):
        jk.assimilate(model, filter, times, record, inputs={"place": known}, key=KEY)


def _scene(size=96, count=40):
    """Two rows with other positions. One observation is global, and one is missing."""
    rng = np.random.default_rng(1)
    seen, record = rng.integers(0, size, (2, count)), rng.normal(size=(2, count))
    places = seen + rng.uniform(-1, 1, seen.shape)
    places[:, 0], places[:, 1], record[:, 1] = np.inf, np.nan, np.nan
    observation = jk.Samples(lambda t, x, inputs: x[inputs["seen"]], 4.0)
    model = jk.Model(jk.Transition(stay), observation, jk.Ensemble(rng.normal(size=(8, size))))
    return model, record, {"seen": seen, "place": places}


@each_analysis([jk.DEnKF(), jk.ETKF(), jk.EAKF()])
@pytest.mark.slow_except("EAKF")
def test_a_row_of_moving_positions_is_a_row_of_those_positions(analysis):
    model, record, inputs = _scene()
    inputs["place"][:, 0] = inputs["seen"][:, 0]
    record[0] = np.nan

    def run(positions):
        taper = jk.GaspariCohn(2.0, np.arange(96), positions, 96)
        filter = jk.EnKF(8, analysis, inflation=1.1, localization=taper)
        return jk.assimilate(model, filter, [0, 1], record, inputs=inputs, key=KEY)

    moving, fixed = run(_where), run(inputs["place"][1])
    close(moving.state.ensemble, fixed.state.ensemble, atol=1e-10)
    close(moving.log_likelihood, fixed.log_likelihood)


@pytest.mark.slow
def test_replicates_smooth_and_differentiate_with_moving_positions():
    model, record, inputs = _scene()
    options = {"inputs": inputs, "key": KEY}

    def filter(width):
        taper = jk.GaspariCohn(width, np.arange(96), _where, 96, max_half_width=3)
        return jk.EnKF(8, jk.EAKF(), localization=taper)

    def likelihood(width):
        return jk.assimilate(model, filter(width), [0, 1], record, **options).log_likelihood

    # The state stands still, so its past is known as well as its present.
    last = jk.assimilate(model, filter(2.0), [0, 1], record, **options).mean[1]
    smoothed = jk.smooth(model, filter(2.0), [0, 1], record, lag=1, replicates=2, **options)
    close(smoothed.mean, np.broadcast_to(last, (2, 2, 96)), atol=1e-10)
    change = (likelihood(2 + 1e-5) - likelihood(2 - 1e-5)) / 2e-5
    close(jax.grad(likelihood)(2.0), change, rtol=1e-6)


def test_stations_across_the_pole_are_neighbours():
    stations = jk.on_sphere(89, [0, 180])
    close(np.linalg.norm(stations[0] - stations[1]), 2 * 6371 * np.sin(np.deg2rad(1)))
    taper = jk.Taper(jk.GaspariCohn(222.37856, stations, stations), None, 2, 2)
    close(taper.between("state", "observation")[0, 1], 5 / 24, rtol=1e-6)


def test_on_sphere_takes_every_container():
    north, east = np.array([10.0, -90, np.nan]), np.array([-170.0, 30, 0])
    points = jk.on_sphere(north, east)
    close(points[1], [0, 0, -6371], atol=1e-9)
    assert np.isnan(points[2]).all()
    assert np.isinf(jk.on_sphere(np.inf, np.inf)).all()
    close(jk.on_sphere(north, east + 360)[:2], points[:2], atol=1e-9)
    close(jax.jit(jk.on_sphere)(north, east)[:2], points[:2], atol=1e-9)
    assert np.isnan(jax.jit(jk.on_sphere)(91.0, 0.0)).all()
    frame = jk.on_sphere(pd.Series(north, list("abc")), pd.Series(east, list("abc"))[::-1])
    close(frame.loc["a"], points[0])
    grid = xr.Dataset(coords={"lat": north[:2], "lon": east})
    field = jk.on_sphere(grid.lat, grid.lon)
    assert field.dims == ("lat", "lon", "space")
    close(field.sel(lat=10, lon=-170), points[0])


@pytest.mark.slow
def test_a_global_parameter_is_learnt_from_all_observations():
    def drift(t, state):
        x = state["x"]
        change = (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + state["forcing"]
        return {"x": change, "forcing": 0.0}

    plain, times = jk.systems.lorenz96(), 0.05 * np.arange(512)
    truth = jk.simulate(plain, times, key=KEY)
    prior = jk.Gaussian({"x": truth.states[0], "forcing": 6.28}, {"x": 1.0, "forcing": 4.0})
    model = jk.Model(jk.SDE(drift, solver=jk.RK4()), jk.Samples(lambda t, x: x["x"], 1.0), prior)
    taper = jk.GaspariCohn(7.0, {"x": RING, "forcing": np.inf}, RING, period=40)
    filter = jk.EnKF(20, jk.ETKF(), inflation=1.03, localization=taper)
    run = jk.assimilate(model, filter, times, truth.observations, key=KEY)
    forcing = run.mean["forcing"][SPIN_UP:412].reshape(6, -1)
    mean_is(forcing.mean(axis=1), 8.0)
    assert np.abs(forcing - 8).max() < 0.5


def test_a_variable_out_of_reach_is_not_inflated():
    model = static_model([[-1, -1], [0, 0], [1, 1]], g=lambda t, x: x[:1])
    filter = jk.EnKF(3, jk.ETKF(), inflation=1.05, localization=jk.GaspariCohn(1.0, [0, 10], [0]))
    run = jk.assimilate(model, filter, np.arange(100), np.zeros((100, 1)), key=KEY)
    close(run.variance[-1, 1], 1)
    assert run.variance[-1, 0] < 0.2


@pytest.mark.slow
def test_positions_follow_masks_and_labels():
    row, land = evidence(5, 12, 3), np.arange(12).reshape(3, 4) == 5
    coords = {"y": [0.0, 1, 2], "x": [0.0, 1, 2, 3]}
    members = np.where(land, np.nan, row.anomalies.reshape(5, 3, 4))
    prior = jk.Ensemble(xr.DataArray(members, coords, ("member", "y", "x")), dim="member")
    places = np.where(land[:, :, None], np.nan, lattice(3, 4).reshape(3, 4, 2))
    shuffled = xr.DataArray(places, coords, ("y", "x", "space")).transpose("x", "y", "space")[::-1]
    stations = pd.DataFrame([[2, 3], [9, 9], [0, 1], [0, 0]], list("cdba"))
    record = pd.DataFrame([row.innovation], columns=list("abc"))
    model = jk.Model(
        jk.Transition(stay), jk.Samples(lambda t, x: x.ravel()[np.r_[0, 1, 11]], 1.0), prior
    )
    filter = jk.EnKF(5, jk.ETKF(), localization=jk.GaspariCohn((0.8, 1.5), shuffled, stations))
    run = jk.assimilate(model, filter, [0], record, key=KEY)
    tapered = weights(lattice(3, 4), lattice(3, 4)[[0, 1, 11]], (0.8, 1.5))
    expected = row.anomalies + letkf(row._replace(predicted=row.anomalies[:, [0, 1, 11]]), tapered)
    close(run.state.ensemble[:, ~land], expected[:, ~land.ravel()], atol=1e-10)


def test_arguments_read_back_and_equal_positions_share_a_program():
    positions = {"u": np.arange(3), "rate": np.inf}
    taper = jk.GaspariCohn([1.0], positions, _where, max_half_width=2)
    assert taper.state_positions is positions
    assert (taper.half_width, taper.observation_positions, taper.max_half_width) == ([1], _where, 2)
    assert jax.tree.structure(ring(1.0, 4)) == jax.tree.structure(ring(2.0, 4))
    assert jax.tree.structure(ring(1.0, 4)) != jax.tree.structure(ring(1.0, 4, stride=2))


def test_positions_that_are_changed_in_place_give_the_new_result():
    members, site = np.array([[-1.0, -1.0], [0.0, 0.0], [1.0, 1.0]]), np.zeros(1)
    filter = jk.EnKF(3, jk.ETKF(), localization=jk.GaspariCohn(1.0, [0, 10], site))

    def mean():
        options = {"predicted": members[:, :1], "cov": 1.0, "key": KEY}
        return jk.analyse(filter, members, [2.0], **options).ensemble.mean(axis=0)

    close(mean(), [1, 0])
    site += 10
    close(mean(), [0, 1])
