"""What `tune` minimizes."""

import abc
import inspect
from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..base.checks import as_floats
from ..base.parts import Part, function_field
from ..filters.enkf import Filter
from ..filters.stages import Step
from ..models.model import Model
from ..records.observations import read_record, shaped
from ..runs.results import Run
from ..studies.twins import scores

Scalar = Float[Array, ""]


class Loss(Part):
    name: ClassVar[str]

    def targets(self, rows: int, dimension: int, records: int | None) -> Any:
        """What each row is compared with, `(records, rows, …)` or `(1, rows, …)`."""
        return None

    def score(self, step: Step, target: Any) -> Any:
        """A row's own loss, if it has one."""
        return None

    def unit(self, observed: Any) -> Any:
        """The optimizer sees the loss divided by this, so that it is of order 1."""
        return 1.0

    def is_setback(self, loss: float, before: float, observed: float) -> bool:
        """Whether a finite rise shows that the filter has lost track of the truth."""
        return False


class RowLoss(Loss):
    """The sum of the rows' scores, over a `divisor`."""

    def divisor(self, targets: Any) -> Scalar:
        return jnp.ones(())


class NegativeLogLikelihood(RowLoss):
    """The default loss, which needs no truth: minus `assimilate`'s `log_likelihood`."""

    name: ClassVar[str] = "negative log-likelihood"

    def score(self, step: Step, target: Any) -> Any:
        return -step.diagnostics.log_likelihood

    def unit(self, observed: Any) -> Any:
        return observed

    def is_setback(self, loss: float, before: float, observed: float) -> bool:
        return loss - before > observed / 2


class AgainstTruth(RowLoss):
    truth: Any

    def __init__(self, truth: Any) -> None:
        self.truth = read_record("truth", truth, None)[0]

    @abc.abstractmethod
    def row_score(self, step: Step, truth: Float[Array, " d"], known: Bool[Array, " d"]) -> Scalar:
        """Over the variables whose truth is known."""

    def targets(self, rows: int, dimension: int, records: int | None) -> Any:
        truth = shaped("truth", as_floats(self.truth), rows, dimension)
        if (len(truth) if truth.ndim == 3 else None) != records:
            raise ValueError(
                f"`truth` has shape {truth.shape}, but there are {records or 1} records. Stack "
                "one truth for each, as the `observations` are stacked."
            )
        return truth.reshape(-1, rows, dimension)

    def score(self, step: Step, target: Any) -> Any:
        known = ~jnp.isnan(target)
        return self.row_score(step, jnp.where(known, target, 0), known)

    def divisor(self, targets: Any) -> Scalar:
        return jnp.sum(~jnp.isnan(targets).all(axis=1), dtype=float)

    def is_setback(self, loss: float, before: float, observed: float) -> bool:
        return loss > 2 * before


def _share(known: Bool[Array, " d"]) -> Float[Array, " d"]:
    """Weights under which a mean over all variables is one over the known ones."""
    weights = known.astype(float)
    return weights * len(known) / jnp.maximum(jnp.sum(weights), 1)


class RMSE(AgainstTruth):
    """The time mean of the root-mean-square error of the ensemble mean.

    Attributes:
        truth: The true states, stacked as the records are. NaN is not scored, as for a burn-in.
    """

    name: ClassVar[str] = "RMSE"

    def row_score(self, step: Step, truth: Float[Array, " d"], known: Bool[Array, " d"]) -> Scalar:
        return scores.root_mean(_share(known) * (step.mean - truth) ** 2)


class CRPS(AgainstTruth):
    """The fair continuous ranked probability score, averaged over variables and times.

    Attributes:
        truth: The true states, stacked as the records are. NaN is not scored, as for a burn-in.
    """

    name: ClassVar[str] = "CRPS"

    def row_score(self, step: Step, truth: Float[Array, " d"], known: Bool[Array, " d"]) -> Scalar:
        return jnp.mean(_share(known) * scores.crps(step.ensemble, truth))


class UsersLoss(Loss):
    name: ClassVar[str] = "loss"
    function: Any = function_field()

    def __call__(self, run: Run, model: Model, filter: Filter) -> Scalar:
        value = as_floats(self.function(run, model, filter))
        if value.shape != ():
            raise ValueError(f"`loss` must return one number, not shape {value.shape}. Sum it.")
        return value


def as_loss(loss: Any) -> RowLoss | UsersLoss:
    if isinstance(loss, RowLoss):
        return loss
    try:
        if isinstance(loss, type):
            raise TypeError
        inspect.signature(loss).bind(None, None, None)
    except TypeError:
        raise TypeError(
            "`loss` must be NegativeLogLikelihood(), RMSE(truth), CRPS(truth), or a function of "
            f"(run, model, filter) that returns a number, not {loss!r:.60}."
        ) from None
    return UsersLoss(loss)
