"""Weights and the textbook LETKF for all pairs, and a way to run the kernels alone."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxenkf import reference
from jaxenkf.filters.analyses.etkf import transform_update
from jaxenkf.filters.analyses.interface import Evidence
from jaxenkf.filters.analyses.letkf import local_transform
from jaxenkf.filters.localization.plan import plan_of
from jaxenkf.filters.localization.taper import taper_of
from jaxenkf.records.layout import Layout


def lattice(*sides):
    return np.indices(sides, float).reshape(len(sides), -1).T


def from_inputs(t, inputs):
    return inputs


def weights(here, there, half_width, period=np.inf):
    """Weight 1 with what is at infinity, and 0 with what has no position."""
    here, there = (np.reshape(x, (len(x), -1)) for x in (here, there))
    with np.errstate(invalid="ignore"):
        gaps = np.abs(here[:, None] - there[None]) % np.asarray(period)
        gaps = np.minimum(gaps, np.asarray(period) - gaps) / np.asarray(half_width)
    ratios = np.nan_to_num(np.linalg.norm(gaps, axis=-1), nan=3.0)
    result = reference.gaspari_cohn(ratios)
    result[np.isinf(here).any(1)[:, None] | np.isinf(there).any(1)[None]] = 1
    result[np.isnan(here).any(1)[:, None] | np.isnan(there).any(1)[None]] = 0
    return result


def evidence(members, size, observed, spread=1.0, seed=0):
    rng = np.random.default_rng(seed)
    anomalies, predicted = (rng.normal(size=(members, n)) for n in (size, observed))
    anomalies, predicted = anomalies - anomalies.mean(0), predicted - predicted.mean(0)
    return Evidence(anomalies, spread * predicted, rng.normal(size=observed) * np.hypot(1, spread))


def letkf(evidence, weights):
    """The textbook's increment."""
    anomalies, predicted, innovation, _ = evidence
    noise = np.eye(len(innovation))
    return reference.letkf(anomalies, predicted, innovation, noise, weights) - anomalies


def with_taper(work, localization, size, observed):
    """`work(taper, *arguments)` compiled, as a function of positions and those arguments."""
    layout = Layout.flat(size)
    plan = plan_of(localization, layout)

    @jax.jit
    def run(plan, positions, *arguments):
        present = jnp.ones(observed, bool)
        if positions is not None:
            present = ~jnp.isnan(positions).reshape(observed, -1).any(axis=1)
        taper = taper_of(localization, plan, layout, observed)
        return work(taper.at(jnp.zeros(()), positions, present), *arguments)

    return lambda positions, *arguments: run(plan, positions, *arguments)


def transform(taper, evidence):
    return local_transform(evidence, taper, transform_update).increment
