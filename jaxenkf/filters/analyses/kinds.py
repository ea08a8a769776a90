"""How an ensemble takes in one row of observations."""

import abc
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...base.checks import check_type
from ...base.parts import Part
from ...numerics.draws import Noise
from ...numerics.rotations import rotation
from ..localization.taper import Taper
from .evidence import Evidence, Predicted, Update
from .gain import kalman_update, limit_update, transform_update
from .local.transform import local_transform
from .serial import serial_update


class Analysis(Part):
    """The interface of an analysis. Subclass it and write `update` to add your own.

    `update` must be linear in `evidence.anomalies`: the smoother applies it to past ensembles.
    """

    whitens_locally: ClassVar[bool] = False
    """Whether a taper applies to the whitened observations, which must then keep their places."""

    @abc.abstractmethod
    def update(self, evidence: Evidence, noise: Noise, taper: Taper | None) -> Update:
        """The members' increments. `taper` is `None` unless the filter is localized."""

    def limit_update(self, evidence: Evidence, noise: Noise, taper: Taper | None) -> Update:
        """One Euler–Maruyama step of the continuous limit, if the analysis has one."""
        raise NotImplementedError

    def why_no_limit(self) -> str | None:
        """The reason why there is no continuous limit, or `None` if there is one."""
        if type(self).limit_update is Analysis.limit_update:
            return f"{type(self).__name__} defines no `limit_update`"
        return None

    def mixing(self, noise: Noise, members: int) -> Float[Array, "members members"] | None:
        """An orthogonal matrix that mixes the members after inflation, if any."""
        return None


class GainAnalysis(Analysis):
    """An analysis that applies the Kalman gain to one innovation for each member.

    A subclass writes only `innovations`, and gets localization and a continuous limit.
    """

    @abc.abstractmethod
    def innovations(self, evidence: Evidence, noise: Noise) -> Predicted:
        """Each member's innovation, `(members, p)`."""

    def update(self, evidence: Evidence, noise: Noise, taper: Taper | None) -> Update:
        return kalman_update(evidence, self.innovations(evidence, noise), taper)

    def limit_update(self, evidence: Evidence, noise: Noise, taper: Taper | None) -> Update:
        return limit_update(evidence, self.innovations(evidence, noise), taper)


class PerturbedObs(GainAnalysis):
    """Each member sees the observation with fresh noise, as in the paper's Algorithm 3.1.

    Attributes:
        center: Whether to remove the perturbations' mean and restore their variance.
    """

    center: bool = eqx.field(default=False, static=True)

    def __check_init__(self) -> None:
        check_type("center", self.center, bool, "True or False")

    def innovations(self, evidence: Evidence, noise: Noise) -> Predicted:
        errors = noise.normal("observation", evidence.predicted.shape)
        if self.center:
            members = len(errors)
            errors = (errors - jnp.mean(errors, axis=0)[None]) * (members / (members - 1)) ** 0.5
        return evidence.innovation[None] + errors - evidence.predicted


class UnperturbedObs(GainAnalysis):
    """Every member sees the same observation, as in the paper's Remark 4.3. It loses spread."""

    def innovations(self, evidence: Evidence, noise: Noise) -> Predicted:
        return evidence.innovation[None] - evidence.predicted


class DEnKF(GainAnalysis):
    """Anomalies get half the gain (Sakov and Oke, 2008), as in the paper's Algorithm 3.2."""

    def innovations(self, evidence: Evidence, noise: Noise) -> Predicted:
        return evidence.innovation[None] - evidence.predicted / 2


class SquareRoot(Analysis):
    """An analysis that gives the Kalman update of the ensemble's own mean and covariance."""

    whitens_locally: ClassVar[bool] = True
    rotate: bool = eqx.field(default=False, static=True)

    def __check_init__(self) -> None:
        check_type("rotate", self.rotate, bool, "True or False")

    def limit_update(self, evidence: Evidence, noise: Noise, taper: Taper | None) -> Update:
        return DEnKF().limit_update(evidence._replace(whitening=None), noise, taper)

    def why_no_limit(self) -> str | None:
        return "`rotate=True` mixes the members anew at every step" if self.rotate else None

    def mixing(self, noise: Noise, members: int) -> Float[Array, "members members"] | None:
        return rotation(noise.normal("rotation", (members - 1,) * 2)) if self.rotate else None


class ETKF(SquareRoot):
    """The symmetric ensemble transform. With localization it is the LETKF (Hunt et al., 2007).

    The LETKF's log-likelihood is the sum of each observation's marginal one.

    Attributes:
        rotate: Whether to mix the members at random, keeping their mean and covariance.
    """

    def update(self, evidence: Evidence, noise: Noise, taper: Taper | None) -> Update:
        if taper is None:
            return transform_update(evidence)
        return local_transform(evidence, taper)


class EAKF(SquareRoot):
    """The serial ensemble adjustment (Anderson, 2001), in the order of the observations.

    Attributes:
        rotate: Whether to mix the members at random, keeping their mean and covariance.
    """

    def update(self, evidence: Evidence, noise: Noise, taper: Taper | None) -> Update:
        return serial_update(evidence, taper)
