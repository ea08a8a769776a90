"""What all dynamics offer: one noisy step, and how many of those cross a gap."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...base.faults import Code, combined
from ...base.parts import Part, is_literally
from ...base.types import Index, Numbers, Scalar
from ...numerics.covariance import apply, square_root
from ...numerics.draws import Noise
from ...numerics.ensembles import Members
from ...records.containers import with_labels
from ...records.layout import Layout
from ...records.times import Interval
from ..calling.functions import Context
from ..calling.schedules import Schedule

SLACK = 1e-6  # of a step: by how much rounding may have changed a gap

Normal = Callable[[tuple[int, ...]], Float[Array, "..."]]


class Forcing(NamedTuple):
    """The model noise of one step.

    Attributes:
        cov: Its covariance, averaged over members: a vector of variances or a matrix.
        root: A root of `cov`, or one `(d, noise dimension)` matrix for each member.
        duration: The time over which it acts, or `None` if it is added at once.
    """

    cov: Float[Array, "..."]
    root: Float[Array, "..."]
    duration: Scalar | None = None

    def sample(self, normal: Normal, members: int) -> Members:
        normals = normal((members, self.root.shape[-1]))
        scale = 1 if self.duration is None else jnp.sqrt(self.duration)
        if self.root.ndim == 3:
            return scale * jnp.einsum("mdk,mk->md", self.root, normals)
        return apply(scale * self.root, normals)


AddNoise = Callable[[Members, Members, Forcing, Normal], tuple[Members, Code]]


def add_samples(
    before: Members, moved: Members, forcing: Forcing, normal: Normal
) -> tuple[Members, Code]:
    return moved + forcing.sample(normal, len(moved)), combined()


class Stepper(abc.ABC):
    """Dynamics that are ready to be scanned: built inside a trace, before the scan."""

    noise_dimension: int

    @abc.abstractmethod
    def step(
        self, ensemble: Members, part: Interval, noise: Noise, number: Index
    ) -> tuple[Members, Code]:
        """Move over one part of a row's interval, which is its part `number`."""

    def review(self, ensemble: Members, part: Interval, taken: Scalar) -> Code:
        """What is doubtful in the first part of a row, which is about step `taken` of the run."""
        return combined()


class Dynamics(Part):
    cov: eqx.AbstractVar[Numbers]

    @abc.abstractmethod
    def stepper(self, layout: Layout, context: Context, add_noise: AddNoise) -> Stepper: ...

    @abc.abstractmethod
    def count(self, length: Scalar) -> tuple[Index, Code]:
        """How many equal steps cross a gap: a Python number if that never varies."""

    @abc.abstractmethod
    def check_gaps(self, intervals: Interval) -> None:
        """Refuse times that it cannot step through."""

    @property
    @abc.abstractmethod
    def step_length(self) -> float | None:
        """The longest step that it takes, if the number of steps depends on the gap."""

    @property
    def is_noisy(self) -> bool:
        return not is_literally(self.cov, 0)

    @property
    def cov_name(self) -> str:
        return f"{type(self).__name__}.cov"

    def forcing(self, layout: Layout, context: Context) -> Schedule[Forcing]:
        cov = with_labels(self, "cov")
        return Schedule(self.cov_name, cov, layout, lambda x: Forcing(x, square_root(x)), context)
