"""One forecast and one analysis: the step that every run, study and fit repeats."""

import functools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..base.checks import as_floats, check_type
from ..base.faults import Code, Fault, finite, first, unless
from ..base.parts import Part, is_literally
from ..models.dynamics import SDE, advance_unless
from ..models.model import Model
from ..models.schedules import schedule
from ..numerics.covariance import Whitening, variances, whitening
from ..numerics.draws import Noise
from ..numerics.ensembles import Members, center, moments, variance
from ..records.times import Interval
from .analyses.evidence import Evidence, Update, whitened
from .enkf import EnKBF, Filter
from .inflation.relaxation import Relaxation, inflate
from .localization.taper import taper_of


class Diagnostics(NamedTuple):
    """What each row says of the filter. For `Increments` it is said of the increment itself.

    Attributes:
        innovation: The observation less the forecast's mean prediction; NaN where it is missing.
        innovation_variance: The variance that the filter expects of the innovation.
        log_likelihood: Of the row, given those before it.
    """

    innovation: Any
    innovation_variance: Any
    log_likelihood: Any


class Step(NamedTuple):
    """All that a cycle computes. JAX leaves out what the caller does not use."""

    forecast: Members
    evidence: Evidence
    analysed: Members
    inflated: Members
    ensemble: Members
    mean: Float[Array, " d"]
    variance: Float[Array, " d"]
    has_data: Bool[Array, ""]
    diagnostics: Diagnostics
    fault: Code


class Setting(Part):
    """A model and a filter that fit together, with what must be read before they are traced."""

    model: Model
    filter: Filter
    reach: float | None = eqx.field(static=True)


def setting_of(model: Model, filter: Filter) -> Setting:
    check_type("filter", filter, Filter, "EnKF(members) or classical(members)")
    if isinstance(filter, EnKBF) and not (model.is_continuous and isinstance(model.dynamics, SDE)):
        raise ValueError(
            "A continuous limit needs a `model` with an `SDE` observed through `Increments`, not "
            f"`{type(model.dynamics).__name__}` and `{type(model.observation).__name__}`. For this "
            "model, run the discrete filter with `assimilate` or `twin_experiment`."
        )
    return Setting(model, filter, filter.localization and filter.localization.reach())


class Cycle:
    """Built inside a trace, before the scan, so that constant covariances are factored once.

    With `complete`, as for simulated data, NaN in a row is a breakdown and not a missing value.
    """

    def __init__(self, setting: Setting, *, complete: bool = False) -> None:
        self._complete = complete
        self.model, self.filter = model, filter = setting.model, setting.filter
        self.size = size = model.observation.size(model.dimension)
        self.taper = taper_of(filter.localization, setting.reach, model.dimension, size)
        self.is_limit = isinstance(filter, EnKBF)
        self._advance = model.dynamics.prepare(model.dimension, filter.model_noise.add)
        symmetric = self.taper is not None and filter.analysis.whitens_locally
        self._whiten = functools.partial(whitening, symmetric=symmetric)
        observation = model.observation
        self._whitening_at = schedule(observation.cov_name, observation.cov, size, self._whiten)

    def initial_fault(self, ensemble: Members) -> Code:
        inflation, bounded = self.filter.inflation, True
        if self.is_limit and not isinstance(inflation, Relaxation):
            bounded = as_floats(inflation) == 1
        return first(
            unless(finite(ensemble), Fault.START),
            first() if self.taper is None else self.taper.fault,
            unless(bounded, Fault.NO_LIMIT),
        )

    def step(
        self, ensemble: Members, interval: Interval, values: Array, noise: Noise, stay: Any = False
    ) -> Step:
        """Take in one row. With `stay`, the ensemble already holds at the row's time."""
        forecast, moving = advance_unless(stay, self._advance, ensemble, interval, noise)
        observed = jnp.ones(self.size, bool) if self._complete else ~jnp.isnan(values)
        misaligned = False
        if self.model.is_continuous:
            misaligned = stay & jnp.any(jnp.abs(values) > 0)
            observed &= jnp.logical_not(stay)
        # Euler–Maruyama reads all coefficients at the step's start.
        time, seen = (interval.start, ensemble) if self.is_limit else (interval.end, forecast)
        evidence, diagnostics, observing = self.weigh(time, seen, interval, values, observed)
        increment, misfit = self.update(evidence, noise)
        has_data = jnp.any(observed)
        analysed = forecast + increment
        inflated = analysed
        if not is_literally(self.filter.inflation, 1):
            inflated = jnp.where(
                has_data, inflate(self.filter.inflation, forecast, analysed), forecast
            )
        result = self.mix(inflated, noise, has_data)
        mean, spread = moments(result)
        fault = first(
            unless(stay | (interval.length > 0), Fault.TIMES),
            unless(~(misaligned | jnp.any(jnp.isinf(values))), Fault.DATA),
            moving,
            unless(finite(center(forecast)[0]), Fault.DYNAMICS),
            observing,
            unless(finite(spread), Fault.ANALYSIS),
        )
        likelihood = jnp.where(has_data, diagnostics.log_likelihood - misfit / 2, 0)
        diagnostics = diagnostics._replace(log_likelihood=likelihood)
        return Step(
            forecast,
            evidence,
            analysed,
            inflated,
            result,
            mean,
            spread,
            has_data,
            diagnostics,
            fault,
        )

    def weigh(
        self, time: Array, ensemble: Members, interval: Interval, values: Array, observed: Array
    ) -> tuple[Evidence, Diagnostics, Code]:
        """A row's evidence, and its diagnostics with the likelihood's constant part."""
        observation = self.model.observation
        exposure, has_data = observation.exposure(interval), jnp.any(observed)
        mean, predicted = center(observation.predict(time, ensemble))
        innovation = jnp.where(observed, values, exposure * mean) - exposure * mean
        noise, log_determinant = self._whitening(interval.end, observed)
        evidence = whitened(center(ensemble)[1], predicted, innovation, observed, noise, exposure)
        count = jnp.sum(observed.astype(float))
        diagnostics = Diagnostics(
            jnp.where(observed, innovation, jnp.nan),
            exposure**2 * variance(predicted) + exposure * variances(noise.cov),
            -(log_determinant + count * jnp.log(2 * math.pi * exposure)) / 2,
        )
        fault = first(
            unless(~has_data | finite(log_determinant), Fault.OBSERVATION_COV),
            unless(finite(mean), Fault.OBSERVATION),
        )
        return evidence, diagnostics, fault

    def _whitening(self, time: Array, observed: Bool[Array, " p"]) -> tuple[Whitening, Array]:
        whole = self._whitening_at(time)
        if whole.cov.ndim == 1 or self._complete:
            return whole, jnp.sum(jnp.where(observed, whole.log_pivots, 0))
        part = lax.cond(jnp.all(observed), lambda: whole, lambda: self._whiten(whole.cov, observed))
        return part, jnp.sum(part.log_pivots)

    def update(self, evidence: Evidence, noise: Noise) -> Update:
        analysis = self.filter.analysis
        update = analysis.limit_update if self.is_limit else analysis.update
        return update(evidence, noise, self.taper)

    def mix(self, ensemble: Members, noise: Noise, has_data: Array, undo: bool = False) -> Members:
        """Apply the analysis's random rotation, or its inverse."""
        matrix = self.filter.analysis.mixing(noise, len(ensemble))
        if matrix is None:
            return ensemble
        mean, anomalies = center(ensemble)
        return jnp.where(
            has_data, mean[None] + (matrix.T if undo else matrix) @ anomalies, ensemble
        )
