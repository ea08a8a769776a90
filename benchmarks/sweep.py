"""`sweep` beside `replicates` for the same runs, and its memory as the replicates grow."""

from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np

import jaxenkf as jk
from jaxenkf.base.results import Report, Table

from .measuring import in_fresh_process, timed_in_turn

_KEY, _NOISES = jax.random.key(0), [0.5, 1.0, 2.0]


def _costs(
    name: str, system: Callable[..., jk.Model], members: int, rows: int, replicates: int
) -> list[str]:
    filter, times = jk.EnKF(members, jk.ETKF()), 0.05 * np.arange(rows)
    record = jk.simulate(system(), times, key=_KEY).observations

    def score(key: jax.Array, noise: float, **options: int) -> jax.Array:
        model = system(observation_cov=noise)
        return jk.assimilate(model, filter, times, record, key=key, **options).log_likelihood

    def by_sweep() -> np.ndarray:
        return jk.sweep(score, {"noise": _NOISES}, replicates=replicates, key=_KEY).mean

    def by_replicates() -> list[np.ndarray]:
        return [score(_KEY, noise, replicates=replicates).mean() for noise in _NOISES]

    swept, plain = (x.seconds for x in timed_in_turn([by_sweep, by_replicates], [1, 1], 3))
    return [name, f"{replicates:,}", f"{swept:.3f}", f"{plain:.3f}", f"{swept / plain:.2f}"]


def _square(key: jax.Array, noise: float) -> jax.Array:
    return (noise * jax.random.normal(key)) ** 2


def _many(replicates: int) -> None:
    jk.sweep(_square, {"noise": np.linspace(1, 2, 32)}, replicates=replicates, key=_KEY)


def run(folder: Path) -> Report:
    costs = [
        _costs("Lorenz-63, 10 members", jk.systems.lorenz63, 10, 200, 2048),
        _costs("Lorenz-96, 40 members", jk.systems.lorenz96, 40, 100, 64),
    ]
    peaks = [[f"{n:,}", f"{in_fresh_process(_many, n)[1]:.0f}"] for n in (10_000, 1_000_000)]
    return [
        Table(["3 settings of", "replicates", "sweep, s", "replicates, s", "ratio"], costs),
        Table(["replicates of 32 settings", "peak MB"], peaks),
    ]
