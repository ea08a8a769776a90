"""The problems that all libraries solve, and how jaxenkf solves them."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import numpy as np

import jaxenkf as jk
from jaxenkf.base.types import AnyArray

from ..measuring import timed

KEY = jax.random.key(0)


class Outcome(NamedTuple):
    seconds: float
    compile_seconds: float
    rmse: float  # the median over replicates


@dataclasses.dataclass(frozen=True)
class Work:
    """Filtering one given record, or with `twin`, simulating and scoring a truth for each run."""

    name: str
    model: jk.Model
    filter: jk.EnKF | jk.IEnKS
    step: float
    cycles: int
    replicates: int | None
    twin: bool = False

    @property
    def times(self) -> np.ndarray:
        return self.step * np.arange(self.cycles + 1)

    @property
    def burn_in(self) -> int:
        """In cycles."""
        return 2 * self.cycles // 5

    @functools.cached_property
    def truth(self) -> jk.Simulation:
        return jk.simulate(self.model, self.times, key=jax.random.key(1))

    def rmse(self, means: AnyArray) -> float:
        """Of means `(…, times, d)`, which may lack the first time."""
        scored = self.cycles - self.burn_in
        errors = np.asarray(means)[..., -scored:, :] - np.asarray(self.truth.states)[-scored:]
        return float(np.median(np.sqrt(np.mean(errors**2, axis=-1)).mean(axis=-1)))


def problems() -> list[Work]:
    noisy = jk.systems.lorenz63(cov=1.0)
    lorenz63 = dataclasses.replace(noisy, dynamics=jk.SDE(noisy.dynamics.drift, 1.0))
    small, large = jk.classical(16), jk.EnKF(40, inflation=1.08)
    lorenz96, ring = jk.systems.lorenz96(), jk.GaspariCohn(7.28, np.arange(40), np.arange(40), 40)
    etkf = jk.EnKF(30, jk.ETKF(), inflation=1.02)
    letkf = jk.EnKF(20, jk.ETKF(), inflation=1.03, localization=ring)
    return [
        Work("Lorenz-63, 2,048 replicates", lorenz63, small, 0.01, 500, 2048),
        Work("Lorenz-96, 64 replicates", lorenz96, large, 0.05, 500, 64),
        Work("Lorenz-63, one run", lorenz63, small, 0.01, 20_000, None),
        Work("Lorenz-96, one run", lorenz96, large, 0.05, 2000, None),
        Work("ETKF of 30, 64 twins", lorenz96, etkf, 0.05, 500, 64, twin=True),
        Work("LETKF of 20, 64 twins", lorenz96, letkf, 0.05, 250, 64, twin=True),
    ]


def ours(work: Work) -> Outcome:
    arguments, options = (work.model, work.filter, work.times), {"replicates": work.replicates}
    if work.twin:
        burn_in = work.step * work.burn_in
        *seconds, twin = timed(
            lambda: jk.twin_experiment(*arguments, key=KEY, burn_in=burn_in, **options), 5
        )
        return Outcome(*seconds, float(np.median(twin.rmse)))
    record = np.asarray(work.truth.observations)
    *seconds, run = timed(lambda: jk.assimilate(*arguments, record, key=KEY, **options), 5)
    return Outcome(*seconds, work.rmse(run.mean))
