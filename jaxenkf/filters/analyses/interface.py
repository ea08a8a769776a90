"""The interface of an analysis: whitened innovation and anomalies in, increments out."""

import abc
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...base.parts import Part
from ...models.densities import RowLikelihood
from ...numerics.covariance import Whitening, apply
from ...numerics.draws import Noise
from ...numerics.ensembles import Members
from ..localization.taper import Taper

Predicted = Float[Array, "members p"]
Innovations = Float[Array, "rows p"]


class Evidence(NamedTuple):
    """The input of an analysis, whitened by `R^(−1/2)` so that the observation noise is N(0, I).

    An analysis therefore never sees R, and treats samples and increments alike. A component that
    was not observed is zero throughout.

    Attributes:
        anomalies: The forecast members minus their mean, `(members, d)`.
        predicted: The anomalies of the predicted observations, `(members, p)`.
        innovation: The observation minus the mean prediction, `(p,)`.
        whitening: `R^(−1/2)` and its inverse if R is a matrix, and otherwise `None`.
    """

    anomalies: Members
    predicted: Predicted
    innovation: Float[Array, " p"]
    whitening: Whitening | None = None

    @property
    def has_few_observations(self) -> bool:
        """Whether observation space is smaller than ensemble space."""
        members, size = self.predicted.shape
        return size < members


class RowData(NamedTuple):
    """A row with a likelihood, for an analysis that uses more of it than its Gaussian stand-ins.

    Attributes:
        predicted: Each member's `g`.
        constant: The row's log-likelihood is this, less half the analysis's misfit.
    """

    likelihood: RowLikelihood
    values: Float[Array, " p"]
    predicted: Predicted
    constant: Float[Array, ""]


class Update(NamedTuple):
    """The result of an analysis.

    Attributes:
        increment: What to add to each member, `(members, d)`.
        misfit: `δᵀ S⁻¹ δ + log det S`, for the innovation `δ` and its covariance `S`.
    """

    increment: Members
    misfit: Float[Array, ""]


def whitened(
    anomalies: Members,
    predicted: Predicted,
    innovation: Float[Array, " p"],
    observed: Bool[Array, " p"],
    whitening: Whitening,
    exposure: Float[Array, ""],
) -> Evidence:
    """Whiten observations of mean `exposure × g` and covariance `exposure × cov`."""
    mixes = whitening.inverse.ndim == 2
    inverse = jnp.where(observed[None] if mixes else observed, whitening.inverse, 0)
    scale = jnp.sqrt(exposure)
    return Evidence(
        anomalies,
        apply(scale * inverse, predicted),
        apply(inverse / scale, innovation[None])[0],
        whitening if mixes else None,
    )


class Analysis(Part):
    """The interface of an analysis. Subclass it and write `update` to add your own.

    `update` must be linear in `evidence.anomalies`: the smoother applies it to past ensembles.
    """

    whitens_locally: ClassVar[bool] = False
    """Whether it tapers the whitened observations, and so needs the symmetric `R^(−1/2)`."""

    _matches_in_turn: ClassVar[bool] = False
    """Whether it matches each value's likelihood to the ensemble that the earlier ones left."""

    @abc.abstractmethod
    def update(self, evidence: Evidence, noise: Noise, taper: Taper | None) -> Update:
        """The members' increments. `taper` is `None` unless the filter is localized."""

    def _update_by_likelihood(
        self, evidence: Evidence, data: RowData, noise: Noise, taper: Taper | None
    ) -> Update:
        """`update`, where `evidence` holds the stand-ins for this `data`."""
        return self.update(evidence, noise, taper)

    def limit_update(self, evidence: Evidence, noise: Noise, taper: Taper | None) -> Update:
        """One Euler–Maruyama step of the continuous limit, if the analysis has one."""
        raise NotImplementedError

    def why_no_limit(self) -> str | None:
        """The reason why there is no continuous limit, or `None` if there is one."""
        if type(self).limit_update is Analysis.limit_update:
            return f"{type(self).__name__} defines no `limit_update`"
        return None

    def mixing(self, noise: Noise, members: int) -> Float[Array, "members members"] | None:
        """The random rotation to apply to the anomalies after inflation, or `None`."""
        return None
