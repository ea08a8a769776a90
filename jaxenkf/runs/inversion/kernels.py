"""The stages of an inversion, as functions that JAX can trace: begin, assess and move."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...base.checks import as_floats
from ...base.faults import finite, is_sound
from ...base.types import Index, PyTree, Scalar, UserFunction, Vector
from ...filters.analyses.evidence import whitened
from ...filters.analyses.precision import resolves
from ...filters.localization.taper import taper_of
from ...filters.repair import failures, redraw_failed
from ...models.bounds import Count
from ...models.calling.functions import Context, FlatFunction
from ...models.outside.expected import Expected, expected_as, spoken_of
from ...models.outside.simulator import External
from ...models.priors import Gaussian, Prior
from ...numerics.covariance import Whitening, apply, sized, variances, whitening
from ...numerics.draws import Key, Noise, draws_from
from ...numerics.ensembles import Members, center, covariance, moments
from .columns import by_columns
from .problem import Problem, Setting
from .rounds import Checks, Moved, Round, Score
from .sampler import whitening_of_prior

Predicted = Float[Array, "members p"]


class Fixed(NamedTuple):
    """What is worked out once. The prior's moments are there if the method needs them."""

    noise: Whitening
    prior: tuple[Vector, Whitening] | None


class Proposal(NamedTuple):
    """An ensemble that has yet to be run, with what its `Score` inherits."""

    ensemble: Members
    clock: Scalar
    clipped: Count
    precise: Bool[Array, ""]
    is_sound: Bool[Array, ""]


class Assessed(NamedTuple):
    ensemble: Members
    predicted: Predicted
    score: Score


def _noise(key: Key, number: Index) -> Noise:
    return Noise(draws_from(key).replicate(0).at(number))


def _observed(setting: Setting) -> Bool[Array, " p"]:
    return ~jnp.isnan(setting.data.values)


def _failed(setting: Setting, predicted: Predicted) -> Bool[Array, " members"]:
    return failures(jnp.where(_observed(setting)[None], predicted, 0))


def _proposal(setting: Setting, moved: Moved, clock: Scalar, fine: Array) -> Proposal:
    (ensemble, step, precise), clipped = moved, jnp.int32(0)
    if setting.bounds is not None:
        ensemble, clipped = setting.bounds.clip(ensemble)
    return Proposal(ensemble, clock + step, clipped, jnp.asarray(precise), fine & finite(ensemble))


def begin(prior: Prior, setting: Setting, key: Key) -> tuple[Fixed, Proposal]:
    options, data, zero = setting.options, setting.data, jnp.zeros(())
    ensemble = prior.members(options.members, draws_from(key).replicate(0), zero)
    symmetric = options.localization is not None and options.method.whitens_locally
    noise = whitening(sized("cov", data.cov, data.layout.size), symmetric=symmetric)
    known = None
    if options.method.needs_prior and isinstance(prior, Gaussian):
        mean, cov = prior.moments(zero)
        known = mean, whitening_of_prior(cov)
    elif options.method.needs_prior:
        mean, anomalies = center(ensemble)
        known = mean, whitening_of_prior(covariance(anomalies, anomalies))
    start = Moved(ensemble, zero, resolves(as_floats(data.values), variances(noise.cov)))
    return Fixed(noise, known), _proposal(setting, start, zero, finite((noise, known)))


def predict(
    forward: UserFunction, setting: Setting, ensemble: Members, differentiated: bool = False
) -> Predicted:
    layout = setting.data.layout
    if isinstance(forward, External):
        forward = functools.partial(_outside, forward, expected_as(layout, "`data`"))

    def read(values: PyTree) -> Float[Array, " p"]:
        with spoken_of("`data`"):
            return as_floats(layout.flatten(values, "forward(x)"))

    context = Context(differentiated=differentiated, may_fail=setting.options.max_failed > 0)
    flat = FlatFunction(
        "forward", forward, read, context, times=0, layout=setting.layout, may_be_missing=True
    )
    return flat.each((), None, ensemble)


def _outside(forward: External, expected: Expected, x: PyTree) -> PyTree:
    return forward.traced((x,), {}, expected)


def assess(
    forward: UserFunction,
    setting: Setting,
    fixed: Fixed,
    proposal: Proposal,
    differentiated: bool = False,
) -> tuple[Predicted, Score]:
    """Run `forward` once for each member, and score those that did not fail."""
    predicted = predict(forward, setting, proposal.ensemble, differentiated)
    observed, sound = _observed(setting), ~_failed(setting, predicted)
    counts = observed[None] & sound[:, None]
    residuals = jnp.where(counts, as_floats(setting.data.values)[None] - predicted, 0)
    residuals = apply(fixed.noise.inverse, residuals)
    members, size = jnp.sum(sound, dtype=float), jnp.sum(observed, dtype=float)
    each = jnp.sum(residuals**2, axis=1) / size
    mean = jnp.sum(each) / members
    # From the mean deviation, since the square of a wild member's misfit could overflow.
    stderr = 1.25 * jnp.sum(jnp.where(sound, jnp.abs(each - mean), 0)) / members**1.5
    misfit = jnp.sum((jnp.sum(residuals, axis=0) / members) ** 2) / size
    failed = jnp.sum(~sound, dtype=jnp.int32)
    _, clock, clipped, precise, _ = proposal
    return predicted, Score(misfit, mean, stderr, clock, failed, clipped, precise)


def _redrawn(rows: tuple[Members, Predicted], noise: Noise, most: int) -> list[Array]:
    """Each redraw has a stream of its own, so that the result does not depend on `most`."""
    failed = failures(rows[1])
    normals = jax.vmap(lambda n: noise.normal("redraw", failed.shape, n))(jnp.arange(most))
    return [redraw_failed(x, failed, Noise(noise.draws, {"redraw": normals}), most) for x in rows]


def move(setting: Setting, key: Key, fixed: Fixed, last: Assessed, number: Index) -> Proposal:
    """A member that failed is redrawn together with its prediction, which costs no run."""
    options, observed, noise = setting.options, _observed(setting), _noise(key, number)
    rows = last.ensemble, jnp.where(observed[None], last.predicted, 0)
    if options.max_failed:
        rows = _redrawn(rows, noise, options.max_failed)
    ensemble, predicted = rows
    mean, predicted = center(predicted)
    innovation = jnp.where(observed, as_floats(setting.data.values), 0) - mean
    anomalies = center(ensemble)[1]
    evidence = whitened(anomalies, predicted, innovation, observed, fixed.noise, jnp.ones(()))
    taper = taper_of(options.localization, setting.plan, setting.layout, len(observed))
    taper = taper and taper.at(jnp.zeros(()), None, observed)
    round = Round(evidence, ensemble, last.score, noise, taper, fixed.prior)
    fine = jnp.array(True) if taper is None else is_sound(taper.fault)
    return _proposal(setting, options.method.update(round), as_floats(last.score.clock), fine)


def one_round(problem: Problem, key: Key) -> Proposal:
    """Every stage once. Tracing it finds mistakes, and tells one computation from another."""
    fixed, start = begin(problem.prior, problem.setting, key)
    last = Assessed(start.ensemble, *assess(problem.forward, problem.setting, fixed, start))
    return move(problem.setting, key, fixed, last, 1)


def summary(setting: Setting, ensemble: Members, history: Score) -> tuple[Vector, Vector, Checks]:
    """The mean, the variance, and what is doubtful about them."""
    method, stuck = setting.options.method, jnp.int32(0)
    mean, variance = by_columns(lambda x, _: moments(x), ensemble, (ensemble[0], ensemble[0]))
    if setting.bounds is not None:
        low, high = map(as_floats, setting.bounds)
        stuck = jnp.sum((variance == 0) & ((mean == low) != (mean == high)), dtype=jnp.int32)
    precise = history.precise[0]
    if method.gives_posterior:  # otherwise the spread is meant to collapse
        precise = jnp.all(history.precise) & resolves(jnp.where(variance > 0, mean, 0), variance)
    return mean, variance, Checks(jnp.asarray(method.has_settled(history)), precise, stuck)


def stand_ins(
    setting: Setting, key: Key, ensemble: Members, predicted: Predicted
) -> tuple[Members, Predicted]:
    """After the last round, others stand in for those that failed, so each prediction is real."""
    failed = _failed(setting, predicted)
    lots = _noise(key, 0).draws.stream("stand-ins").uniform(len(failed))
    others = jnp.argsort(lots + failed)[(jnp.cumsum(failed) - 1) % jnp.sum(~failed)]
    chosen = jnp.where(failed, others, jnp.arange(len(failed)))
    return ensemble[chosen], predicted[chosen]
