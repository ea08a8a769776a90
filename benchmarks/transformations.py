"""An LETKF under your own `vmap` and `grad`, and an ETKF in float32, each beside its plain run."""

from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np

import jaxenkf as jk
from jaxenkf.base.results import Report, Table

from .gradients import FILTERS, KEY, MODEL, objective_of
from .measuring import timed_in_turn


def _compared(name: str, work: Callable[[], object], plain: Callable[[], object]) -> list[str]:
    ours, theirs = (timing.seconds for timing in timed_in_turn([work, plain], [2, 2], rounds=4))
    return [name, f"{1e3 * ours:.3g}", f"{1e3 * theirs:.3g}", f"{ours / theirs:.2f}×"]


def _many_observations(x64: bool) -> Callable[[], jax.Array]:
    rng, filter = np.random.default_rng(0), jk.EnKF(32, jk.ETKF())
    with jax.enable_x64(x64):
        members, values = jax.device_put((rng.normal(size=(32, 20_000)), rng.normal(size=20_000)))

    def analysed() -> jax.Array:
        with jax.enable_x64(x64):
            return jk.analyse(filter, members, values, predicted=members, cov=1.0, key=KEY).ensemble

    return analysed


def run(folder: Path) -> Report:
    filter, keys = FILTERS["LETKF, 10 members"], jax.random.split(KEY, 16)
    objective = objective_of(filter, 500)

    def means(key: jax.Array) -> jax.Array:
        times, record = objective.intervals.end, objective.record
        return jk.assimilate(MODEL, filter, times, record, key=key, throw=False).mean

    mapped, in_turn = jax.jit(jax.vmap(means)), jax.jit(lambda keys: jax.lax.map(means, keys))
    pairs = {
        "16 LETKF runs under jit(vmap); by lax.map": (lambda: mapped(keys), lambda: in_turn(keys)),
        "the LETKF's gradient; its run": (
            lambda: objective.value_and_grad(objective.initial),
            lambda: means(KEY),
        ),
        "20,000 observations in float32; in float64": map(_many_observations, (False, True)),
    }
    rows = [_compared(name, *pair) for name, pair in pairs.items()]
    return [Table(["work; its comparison", "ms", "the comparison's", "ratio"], rows)]
