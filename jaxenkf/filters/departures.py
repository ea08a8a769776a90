"""What an analysis did to each observation: its departures, spreads and influence."""

import jax.numpy as jnp

from ..models.densities import moments_of
from ..models.observations import Predicted, Values
from ..numerics.ensembles import center, variance
from ..numerics.roots import nonzero, safe_sqrt
from .analyses.etkf import ETKF
from .stages import Notes, Weighed
from .update import AnalysisStage


def _influence(weighed: Weighed, anomalies: Predicted) -> Values:
    """The diagonal of `HK = H Pᵃ Hᵀ R⁻¹`, with `Pᵃ` from the ETKF, which samples nothing."""
    evidence, noise = weighed.evidence, weighed.row.noise

    def shrunk(columns: Predicted) -> Predicted:
        update = ETKF().update(evidence._replace(anomalies=columns), noise, weighed.taper)
        return center(columns + update.increment)[1]

    if evidence.whitening is None:
        found = variance(shrunk(anomalies)) / nonzero(variance(anomalies))
        found *= variance(evidence.predicted)
    else:
        weighted = shrunk(evidence.predicted @ evidence.whitening.inverse)
        found = jnp.sum(shrunk(anomalies) * weighted, axis=0) / (len(anomalies) - 1)
    return jnp.where(weighed.observed, found, 0)


def departures(
    stage: AnalysisStage, weighed: Weighed, analysed: Predicted | None, exposure: Values | float = 1
) -> Notes:
    """The notes of one row, with NaN for what was not observed.

    `analysed` is the observation operator of the analysis ensemble. Where that cannot be had, the
    predicted observations are analysed as if they were variables at the observations' positions.
    """
    space, row = stage._observations, weighed.row
    present, background = space.present(row), space.gathered(weighed.forecast.predicted)
    anomalies, local = center(jnp.where(present[None], background, 0))[1], weighed
    if space._taper is not None and weighed.taper is not None:
        # A rejected observation is moved by the others, so it needs its position too.
        places = space._taper.at(row.interval.end, row.interval.inputs, present)
        local = weighed._replace(taper=weighed.taper._onto(places.points("observation")))
    if analysed is None:
        evidence = weighed.evidence._replace(anomalies=anomalies)
        analysed = background + stage.update(evidence, local).increment
    after = space.weigh(weighed.forecast._replace(predicted=analysed), row, weighed.observed)

    def spread(predicted: Predicted) -> Values:
        if (likelihood := space.likelihood(row)) is not None:  # in the data's own units
            predicted = likelihood.map(moments_of, predicted)[0]
        return exposure * safe_sqrt(variance(center(space.gathered(predicted))[1]))

    found = {
        "o_minus_b": weighed.diagnostics.innovation,
        "o_minus_a": after.diagnostics.innovation,
        "background_spread": spread(background),
        "analysis_spread": spread(analysed),
        "influence": _influence(local, anomalies),
    }
    notes = {name: jnp.where(present, x, jnp.nan) for name, x in found.items()}
    return notes | {"value": jnp.asarray(row.values, float)}
