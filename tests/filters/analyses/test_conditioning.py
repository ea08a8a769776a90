"""Ill-conditioned rows, against 120 digits: each is near what its rounding allows, or says not."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxenkf as jk
from jaxenkf.filters.analyses.precision import is_precise
from jaxenkf.filters.localization.taper import Taper
from jaxenkf.numerics.draws import draws_from

from ...support import exact
from ...support.common import KEY, close

FEW, MANY = (6, 2, 3), (4, 5, 5)  # members, variables, observations
PLACES = np.array([0, 0.7, 0]), np.array([0.2, 1.0])  # the first and last sensors coincide


class Tapered(Taper):
    """Fixed weights in place of a `Taper`, so that the reference can use the very same ones."""

    weights = tuple(
        np.exp(-np.abs(PLACES[0][:, None] - to)).astype(np.float32).astype(float) for to in PLACES
    )

    def __init__(self):
        pass

    def between(self, source, target):
        return jnp.asarray(np.float32(self.weights[target == "state"]), float)


KINDS = {
    "gain": (jk.DEnKF(), None, exact.half_gain_update),
    "ETKF": (jk.ETKF(), None, exact.transform_update),
    "EAKF": (jk.EAKF(), None, exact.transform_update),
    "tapered": (
        jk.DEnKF(),
        Tapered(),
        functools.partial(exact.half_gain_update, weights=tuple(map(exact.exact, Tapered.weights))),
    ),
}
each_case = pytest.mark.parametrize(
    ("kind", "shape"),
    [(kind, shape) for kind in ("gain", "ETKF", "EAKF") for shape in (FEW, MANY)]
    + [("tapered", FEW)],
    ids=lambda value: {FEW: "few", MANY: "many"}.get(value, value),
)


def _analysed(kind, anomalies, predicted, innovation):
    (analysis, taper, _), evidence = KINDS[kind], jk.Evidence(anomalies, predicted, innovation)
    increment, misfit = analysis.update(evidence, jk.Noise(draws_from(KEY)), taper)
    analysed = anomalies + increment
    return analysed, misfit, is_precise(analysis, evidence, analysed, misfit, taper)


def _problem(rng, shape, pattern, scale):
    """A wide prior, a precise sensor, a repeated precise one, or mixed units, by turns."""
    members, d, p = shape
    anomalies, operator = rng.normal(size=(members, d)), rng.normal(size=(d, p))
    anomalies -= anomalies.mean(axis=0)
    sharpness = [
        np.full(p, scale),
        np.where(np.arange(p) == rng.integers(p), scale, 1),
        np.where(np.arange(p) % (p - 1) == 0, scale, 1),
        scale ** rng.uniform(-1, 1, p),
    ][pattern]
    if pattern == 2:
        operator[:, -1] = operator[:, 0]
    innovation = rng.normal(size=d) @ operator * sharpness + rng.normal(size=p)
    units = 10 ** rng.uniform(-12, 12, d)
    return anomalies * units, anomalies @ operator * sharpness, innovation


@each_case
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.slow_except("float64-gain-many", "float32-ETKF-few")
def test_the_error_is_near_what_rounding_allows_or_is_flagged(kind, shape, dtype):
    rng, eps, ours = (
        np.random.default_rng(0),
        np.finfo(dtype).eps,
        jax.jit(_analysed, static_argnums=0),
    )
    # The fast path may use half of the digits, and no more than six.
    fast = min(eps**0.5, 1e6 * eps)
    for number, decades in enumerate([-12, -6, -1, *np.linspace(0, 12, 25)]):
        problem = _problem(rng, shape, number % 4, 10.0**decades)
        inputs = [x.astype(dtype).astype(float) for x in problem]
        with jax.enable_x64(dtype == np.float64):
            members, misfit, precise = map(np.asarray, ours(kind, *inputs))
        if not precise:
            assert 10.0**decades > 1e-3 * eps ** (-0.5 if kind in ("tapered", "EAKF") else -1)
            continue
        (right, right_misfit), allowed = exact.with_allowance(KINDS[kind][2], inputs, eps, rng, 2)
        errors = np.abs(members - right).max(axis=0)
        if kind == "EAKF":  # its members are another arrangement of the same moments
            errors = sum(np.abs(f(members, axis=0) - f(right, axis=0)) for f in (np.mean, np.std))
        spread, near = (
            right.std(axis=0),
            allowed[0].max(axis=0) + eps * np.abs(inputs[0]).max(axis=0),
        )
        # A serial pass through sensors that contradict one another is held to the flag's promise.
        slack = 0.01 if (kind, shape) == ("EAKF", MANY) else fast
        assert np.all(errors <= 100 * near + slack * spread), decades
        assert abs(misfit - right_misfit) <= 100 * allowed[1] + slack * (1 + right_misfit), decades


@pytest.mark.parametrize(("kind", "shape"), [("ETKF", FEW), ("gain", MANY), ("tapered", FEW)])
@pytest.mark.slow
def test_gradients_are_right_on_both_paths_in_one_batch(kind, shape):
    rng, cases = np.random.default_rng(1), [(0, 0.5), (0, 1e5), (1, 1e5), (2, 1e4), (3, 1e5)]
    problems = [_problem(rng, shape, *case) for case in cases]
    problems = [(a / np.abs(a).max(axis=0), y, v) for a, y, v in problems]
    turns = rng.normal(size=(shape[0],) * 2), rng.normal(size=shape[2])

    def total(update, step, anomalies, predicted, innovation):
        """Mix the members, and change each sensor's noise."""
        mixing = np.eye(len(anomalies)) + step * (turns[0] - turns[0].mean(axis=0)[None])
        gains = 1 + step * turns[1]
        inputs = mixing @ anomalies, mixing @ predicted * gains[None], innovation * gains
        members, misfit, *_ = update(*inputs)
        return (members**2).sum(), misfit

    ours = jax.jacrev(functools.partial(total, functools.partial(_analysed, kind)))
    found = jax.jit(jax.vmap(ours))(
        np.zeros(len(cases)), *map(np.stack, zip(*problems, strict=True))
    )
    step = exact.mp.mpf(10) ** -40
    for slopes, problem in zip(np.transpose(found), problems, strict=True):
        ends = [
            total(KINDS[kind][2], np.array(h), *map(exact.exact, problem)) for h in (step, -step)
        ]
        close(slopes, exact.rounded(np.subtract(*ends) / (2 * step)), rtol=1e-4, atol=1e-6)
