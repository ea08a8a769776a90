"""The LETKF's series, direct solve and stable path, against an SVD for each variable."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import eval_chebyu

import jaxenkf as jk
from jaxenkf.filters.analyses.local_solve import ladder
from jaxenkf.filters.analyses.tridiagonal import solve_directly
from jaxenkf.filters.localization.plan import plan_of
from jaxenkf.filters.localization.taper import taper_of
from jaxenkf.records.layout import Layout

from ...support.common import close
from .reference import evidence, from_inputs, lattice, letkf, transform, weights, with_taper

RNG = np.random.default_rng(0)


@pytest.mark.parametrize(("tolerance", "most"), [(2e-6, 200.0), (4e-9, 1e4), (4e-13, 1e3)])
def test_every_series_meets_its_tolerance_on_its_whole_interval(tolerance, most):
    series, places = ladder(tolerance, most), np.cos(np.linspace(0, np.pi, 401))
    assert series.tops[-1] >= most
    for top, shift, steps, start in zip(*series[:3], series.starts, strict=True):
        coefficients = series.rows[start : start + steps + 1].reshape(-1, 2)[1:]
        arguments = (1 + shift / 2) * (1 + places) / 2 - shift / 2
        sums = eval_chebyu(np.arange(2 * steps + 1), arguments[:, None]) @ coefficients
        values = 1 + top * (1 + places) / 2
        close(sums, np.stack([values**-0.5 - 1, 1 / values], 1), rtol=0, atol=2 * tolerance)


def test_the_direct_solve_and_its_derivative_at_any_rank():
    """Repeated eigenvalues and a zero vector leave a reflection with nothing to reflect."""
    rng, members = np.random.default_rng(1), 29  # enough to be cut in two
    roots = rng.normal(size=(5, members, 40)) * np.array([0, 1e-4, 1, 60, 1])[:, None, None]
    roots[2, :, 1:] = 0
    vectors, change = rng.normal(size=(5, members)), rng.normal(size=(5, members, members))
    vectors[4], matrices, change = 0, roots @ roots.mT, change + change.mT

    def expected(step):
        values, basis = np.linalg.eigh(np.eye(members) + matrices + step * change)
        powers = np.array([values**-0.5 - 1, 1 / values])
        return np.einsum("nij,fnj,nkj,nk->fin", basis, powers, basis, vectors)[:, None]

    def ours(step, is_differentiated):
        given = jnp.moveaxis(matrices + step * change, 0, -1)[None], vectors.T[None]
        return jnp.stack(solve_directly(*given, 4e-9, 1e6, is_differentiated))

    close(jax.jit(lambda: ours(0.0, False))(), expected(0), rtol=0, atol=3e-8)
    value, slope = jax.jit(lambda: jax.jvp(lambda x: ours(x, True), (0.0,), (1.0,)))()
    close(value, expected(0), rtol=0, atol=3e-8)
    close(slope, (expected(1e-5) - expected(-1e-5)) / 2e-5, rtol=0, atol=1e-5)


def test_a_large_field_at_any_conditioning():
    """A crowd overflows the tiles, half of the field is out of reach, and three are global."""
    state = np.vstack([lattice(48, 24), np.full((2, 2), np.inf)])
    sites = np.vstack([RNG.uniform(0, 20, (100, 2)), RNG.normal(8, 0.5, (150, 2))])
    run = with_taper(transform, jk.GaspariCohn(2.0, state, sites, (None, 24)), len(state), 250)
    expected = weights(state, sites, 2.0, (np.inf, 24))
    for spread in (1e-4, 1.0, 8.0, 30.0, 300.0, 1e5, np.where(np.arange(250) == 3, 1e6, 1.0)):
        row = evidence(6, len(state), 250, spread)
        actual = np.asarray(run(None, row))
        close(actual, letkf(row, expected), rtol=0, atol=3e-8)
        assert not actual[:, ~expected.any(axis=1)].any()
    units = 10.0 ** RNG.integers(-100, 100, len(state))
    scaled = run(None, row._replace(anomalies=row.anomalies * units))
    close(scaled / units[None], actual, rtol=0, atol=3e-8)


@pytest.mark.slow
def test_moving_observations_may_all_crowd_into_one_place():
    state, count = lattice(20, 20), 600
    run = with_taper(transform, jk.GaspariCohn(1.0, state, from_inputs), 400, count)
    scattered, crowded = RNG.uniform(-3, 23, (count, 2)), RNG.normal(5, 0.4, (count, 2))
    for sites, spread in ((scattered, 1.0), (crowded, 0.3), (crowded, 1e4), (scattered, 1e4)):
        row = evidence(5, 400, count, spread)
        close(run(sites, row), letkf(row, weights(state, sites, 1.0)), rtol=0, atol=1e-9)


@pytest.mark.slow
@pytest.mark.usefixtures("float32")
def test_float32_far_from_the_origin():
    state, sites = 6.4e6 + 0.3 * np.arange(200), 6.4e6 + RNG.uniform(0, 60, 50)
    run = with_taper(transform, jk.GaspariCohn(1.0, state, sites), 200, 50)
    for spread in (1.0, 6.0, 300.0):
        row = evidence(8, 200, 50, spread)
        close(run(None, row), letkf(row, weights(state, sites, 1.0)), rtol=0, atol=3e-4)


@pytest.mark.slow
@pytest.mark.portable
def test_derivatives_of_short_series_long_ones_and_the_stable_path():
    state, sites = lattice(16, 10), RNG.uniform(0, 10, (30, 2))
    row, probe = evidence(5, 160, 30), RNG.normal(size=(5, 160))
    layout, most = Layout.flat(160), {"max_half_width": (1.5, 2.0)}
    plan = plan_of(jk.GaspariCohn(1.0, state, from_inputs, **most), layout)

    def scaled(theta, spread):
        predicted = spread * (row.predicted + theta[2] * row.predicted[::-1])
        return row._replace(anomalies=theta[3] * row.anomalies, predicted=predicted)

    @jax.jit
    @jax.value_and_grad
    def ours(theta, spread):
        taper = taper_of(jk.GaspariCohn(theta[:2], state, from_inputs, **most), plan, layout, 30)
        taper = taper.at(0.0, sites, jnp.ones(30, bool))
        return jnp.sum(probe * transform(taper, scaled(theta, spread)))

    def plain(theta, spread):
        return np.sum(probe * letkf(scaled(theta, spread), weights(state, sites, theta[:2])))

    theta = np.array([1.2, 1.7, 0.3, 2.0])
    for spread in (0.2, 5.0, 200.0):
        value, gradient = ours(theta, spread)
        close(value, plain(theta, spread))
        changes = [plain(theta + x, spread) - plain(theta - x, spread) for x in 1e-5 * np.eye(4)]
        close(gradient, np.array(changes) / 2e-5, rtol=1e-6)


@pytest.mark.slow
def test_a_mapped_batch_gives_each_its_own_result():
    places = np.arange(12.0)
    run = with_taper(transform, jk.GaspariCohn(2.0, places, places, 12), 12, 12)
    rows = [evidence(4, 12, 12, spread) for spread in (0.1, 3.0, 1e4)]
    stacked = jax.tree.map(lambda *x: np.stack(x), *rows)
    expected = [letkf(row, weights(places, places, 2.0, 12)) for row in rows]
    close(jax.vmap(lambda row: run(None, row))(stacked), np.array(expected), atol=1e-10)


@pytest.mark.parametrize(
    "state",
    [np.arange(8.0), pytest.param(np.append(np.arange(70.0), np.inf), marks=pytest.mark.slow)],
    ids=["one block", "blocks and a global variable"],
)
def test_the_gradient_of_a_mapped_batch_with_one_stiff_row(state):
    sites = np.arange(8.0)
    run = with_taper(transform, jk.GaspariCohn(2.0, state, sites), len(state), 8)
    row, spreads = evidence(4, len(state), 8), np.array([1.0, 300.0])

    def total(update, factor, mapped):
        def one(spread):
            return update(row._replace(predicted=factor * spread * row.predicted))

        return (mapped(one) ** 2).sum()

    def ours(factor):  # a `jit` inside the `grad`, so that JAX maps the rule of the derivative
        return total(lambda x: run(None, x), factor, lambda one: jax.vmap(one)(spreads))

    def plain(factor):
        rho = weights(state, sites, 2.0)
        return total(lambda x: letkf(x, rho), factor, lambda one: np.array([*map(one, spreads)]))

    close(jax.grad(jax.jit(ours))(1.0), (plain(1 + 1e-5) - plain(1 - 1e-5)) / 2e-5, rtol=1e-6)
