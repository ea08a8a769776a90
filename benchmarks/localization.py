"""The LETKF with 32 members on a growing field, a tenth of it observed, each in its own process."""

import math
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxenkf as jk
from jaxenkf.base.results import Report, Table
from jaxenkf.filters.localization.plan import plan_of

from .measuring import clocked, in_fresh_process, timed

MEMBERS, HALF_WIDTH, KEY = 32, 4.5, jax.random.key(0)  # which leaves 25 observations in reach
Inputs = dict[str, jax.Array]


class Times(NamedTuple):
    """In seconds."""

    planning: float
    compiling: float
    row: float


def _decay(t0: jax.Array, t1: jax.Array, x: jax.Array, key: jax.Array) -> jax.Array:
    return 0.8 * x


def _at_sites(t: jax.Array, x: jax.Array, inputs: Inputs) -> jax.Array:
    return x[inputs["i"], inputs["j"]]


def _sites(t: jax.Array, inputs: Inputs) -> jax.Array:
    return jnp.stack([inputs["i"], inputs["j"]], axis=-1)


def measure(size: int, moving: bool) -> Times:
    side, rng = math.isqrt(size), np.random.default_rng(0)
    rows = max(2, 200_000 // size)
    sites = rng.integers(0, side, (rows if moving else 1, size // 10, 2), np.int32)
    inputs = dict(zip("ij", np.broadcast_to(sites.T, (2, size // 10, rows)).mT, strict=True))
    prior = jk.Gaussian(np.zeros((side, side)), 1.0)
    model = jk.Model(jk.Transition(_decay, 0.5), jk.Samples(_at_sites, 1.0), prior)
    places = np.moveaxis(np.indices((side, side)), 0, -1)

    def planned() -> jk.GaspariCohn:
        taper = jk.GaspariCohn(HALF_WIDTH, places, _sites if moving else sites[0])
        plan_of(taper, model.layout)  # which the run then finds done
        return taper

    planning, taper = clocked(planned)
    filter = jk.EnKF(MEMBERS, jk.ETKF(), inflation=1.02, localization=taper)
    times, record = np.arange(rows), rng.normal(size=(rows, size // 10))
    seconds, compiling, _ = timed(
        lambda: jk.assimilate(model, filter, times, record, inputs=inputs, key=KEY).mean,
        1 if size > 10**5 else 2,
    )
    return Times(planning, compiling, seconds / rows)


def run(folder: Path) -> Report:
    rows = []
    for size in (10**4, 10**5, 10**6):
        for moving in (False, True) if size > 10**4 else (False,):
            times, peak = in_fresh_process(measure, size, moving)
            rows.append([
                f"{size:,}", "new each row" if moving else "fixed", f"{times.row:.3g}",
                f"{1e6 * times.row / size:.1f}", f"{times.planning:.2f}", f"{times.compiling:.1f}",
                f"{peak:.0f}", f"{8e-6 * MEMBERS * size:.0f}",
            ])  # fmt: skip
    header = ["variables", "positions", "s a row", "µs a variable", "set-up, s", "compile, s"]
    return [Table([*header, "peak MB", "ensemble MB"], rows)]
