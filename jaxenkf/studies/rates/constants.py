"""The constants of a model that enter the paper's proofs."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ...base.checks import check_scalar
from ...base.parts import Part
from ...models.flat import FlatModel
from ...models.model import Model
from ...numerics.covariance import as_matrix, sized
from ...records.containers import with_labels


class Constants(Part):
    """Bounds on a model's drift `f` and observation function `g`, in the Euclidean norm.

    Attributes:
        drift_lipschitz: `‖f‖_Lip`.
        observation_lipschitz: `‖g‖_Lip`.
        observation_bound: `‖g‖_∞`, the largest norm of `g(x)`.
        drift_one_sided: `(Lf)₊`, the supremum of `⟨f(x) − f(y), x − y⟩ / ‖x − y‖²`. By default
            `drift_lipschitz`, which is never smaller.
    """

    drift_lipschitz: float
    observation_lipschitz: float
    observation_bound: float
    drift_one_sided: float | None = None

    def __check_init__(self) -> None:
        for name in ("drift_lipschitz", "observation_lipschitz", "observation_bound"):
            check_scalar(name, getattr(self, name), 0, 1e30, closed=True)
        if self.drift_one_sided is not None:
            check_scalar("drift_one_sided", self.drift_one_sided, -jnp.inf)

    @property
    def one_sided(self) -> float:
        return self.drift_lipschitz if self.drift_one_sided is None else self.drift_one_sided


class Spectra(NamedTuple):
    """The eigenvalues of the paper's `Q` and `C`, in rising order."""

    model: Float[Array, " n"]
    observation: Float[Array, " n"]


def spectra(model: Model) -> Spectra:
    dynamics, observation = model.dynamics, model.observation
    if callable(dynamics.cov) or callable(observation.cov) or getattr(dynamics, "diffusion", None):
        raise ValueError(
            "The paper's bounds hold for constant covariances. Give each `cov` as a number or an "
            "array, and no `diffusion`."
        )
    flat = model.layout.flatten_cov(with_labels(dynamics, "cov"), "SDE.cov")
    covs = (
        sized("SDE.cov", flat, model.dimension),
        sized(observation.cov_name, observation.cov, FlatModel(model).size),
    )
    return Spectra(*(jnp.linalg.eigvalsh(as_matrix(cov)) for cov in covs))
