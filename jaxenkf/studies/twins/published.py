"""Twin experiments with published scores.

The set-ups are those of Sakov and Oke (2008) for Lorenz-96, and of Sakov, Oliver and Bertino (2012)
for Lorenz-63. The filter settings and scores are the ones that DAPPER lists for them.
"""

import dataclasses

import numpy as np
from jaxtyping import Float

from ...filters.analyses.kinds import EAKF, ETKF, DEnKF, PerturbedObs
from ...filters.enkf import EnKF
from ...filters.localization.gaspari_cohn import GaspariCohn
from ...models import systems
from ...models.model import Model
from ...numerics.draws import Key
from .experiment import TwinExperiment, twin_experiment

_CYCLES = 1000


@dataclasses.dataclass(frozen=True)
class Setup:
    """A twin experiment, and the analysis RMSE that is published for it."""

    model: Model
    filter: EnKF
    times: Float[np.ndarray, " times"]
    burn_in: float
    rmse: float

    def run(self, *, replicates: int, key: Key, progress: bool | None = None) -> TwinExperiment:
        """Run it. For other options, pass its fields to `twin_experiment`."""
        return twin_experiment(
            self.model, self.filter, self.times,
            replicates=replicates, key=key, burn_in=self.burn_in, progress=progress,
        )  # fmt: skip


def published_setups() -> dict[str, Setup]:
    """The seven set-ups, named after their papers and filters."""

    def sakov2008(rmse: float, filter: EnKF) -> Setup:
        return Setup(systems.lorenz96(), filter, 0.05 * np.arange(_CYCLES + 1), 20.0, rmse)

    def sakov2012(rmse: float, filter: EnKF) -> Setup:
        return Setup(
            systems.lorenz63(substeps=25), filter, 0.25 * np.arange(_CYCLES + 1), 16.0, rmse
        )

    def ring(half_width: float) -> GaspariCohn:
        return GaspariCohn(half_width, np.arange(40), np.arange(40), period=40)

    centred, etkf, eakf = PerturbedObs(center=True), ETKF(rotate=True), EAKF(rotate=True)
    return {
        "sakov2008_perturbed": sakov2008(0.22, EnKF(40, centred, inflation=1.06)),
        "sakov2008_denkf": sakov2008(0.18, EnKF(40, DEnKF(), inflation=1.01)),
        "sakov2008_etkf": sakov2008(0.18, EnKF(24, etkf, inflation=1.013)),
        "sakov2008_letkf": sakov2008(0.22, EnKF(7, etkf, inflation=1.04, localization=ring(7.28))),
        "sakov2008_eakf": sakov2008(0.23, EnKF(7, eakf, inflation=1.07, localization=ring(10.92))),
        "sakov2012_perturbed": sakov2012(0.65, EnKF(10, centred, inflation=1.04)),
        "sakov2012_etkf": sakov2012(0.60, EnKF(10, etkf, inflation=1.02)),
    }
