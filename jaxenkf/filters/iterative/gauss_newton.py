"""Minimize a row's cost in the space of the members (Sakov, Oliver and Bertino, 2012).

An iterate is an ensemble of coordinates: a member is the prior mean plus its coordinates times the
prior's anomalies. Their mean is the paper's `w` and their anomalies are its `T`. The predictions
of an iterate, with `T` undone, are those that the prior would give if the model were its linear
fit there. A Gauss–Newton step is the ETKF on those.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int32

from ...base.faults import Code, combined
from ...base.types import Scalar
from ...numerics.ensembles import Members, center
from ...numerics.lanes.rare import anywhere_mapped
from ...numerics.orthogonal import Basis, spanned
from ...numerics.solves import Square, checked_inverse
from ..analyses.evidence import Evidence
from ..cycle import Cycle
from ..stages import Weighed


class Iterate(NamedTuple):
    """`step` is how far the last pass moved the mean, in standard deviations of its result."""

    coordinates: Square
    undo: Square  # T⁻¹
    factor: Scalar  # of the inflation before the analysis
    misfit: Scalar
    step: Scalar
    passes: Int32[Array, ""]
    converged: Bool[Array, ""]
    code: Code


def prior_coordinates(members: int) -> Square:
    return jnp.eye(members) - 1 / members


def _linearized(seen: Evidence, old: Iterate, basis: Basis | None) -> Evidence:
    """The evidence that the prior would give under the linear fit at an iterate.

    With more members than unknowns, part of the predictions lies outside the `basis` of the
    anomalies. That is the fit's error. It counts as noise, and undoing `T` must not magnify it: the
    paper's form does, and so diverges where observations are precise.
    """
    mean, transform = center(old.coordinates)
    fitted, error = seen.predicted, 0
    if basis is not None:
        narrowed = spanned(transform @ basis)
        fitted = narrowed @ (narrowed.T @ seen.predicted)
        error = seen.predicted - fitted
        error -= basis @ (basis.T @ error)
    fitted = old.undo @ fitted
    return Evidence(prior_coordinates(len(mean)), fitted + error, seen.innovation + mean @ fitted)


def _improved(cycle: Cycle, weighed: Weighed, linear: Evidence, old: Iterate) -> Iterate:
    members, mean = len(old.coordinates), jnp.mean(old.coordinates, axis=0)
    factor = cycle.inflation.before(weighed._replace(evidence=linear), None)[0]
    factor = jnp.ones(()) if factor is None else jnp.where(weighed.has_data, factor, 1)
    linear = Evidence(factor * linear.anomalies, factor * linear.predicted, linear.innovation)
    increment, misfit = cycle.update(linear, weighed)
    coordinates = linear.anomalies + increment
    new_mean, transform = center(coordinates)
    # Along the ones, where it is zero, it is given an eigenvalue like its others.
    undo = checked_inverse((transform + transform.T) / 2 + jnp.trace(transform) / members**2).matrix
    step = jnp.sqrt(members - 1) * jnp.linalg.norm(lax.stop_gradient((new_mean - mean) @ undo))
    return old._replace(
        coordinates=coordinates, undo=undo, factor=factor, misfit=misfit, step=step,
        passes=old.passes + 1,
    )  # fmt: skip


def minimize(
    cycle: Cycle,
    weighed: Weighed,
    weigh_again: Callable[[Square], Weighed],
    start: Members,
    stopping: tuple[int, float],
) -> Iterate:
    """From `start`, whose forecast is `weighed`. `weigh_again` runs an iterate's coordinates.

    `stopping` is the most passes, and the tolerance.
    """
    (members, size), (iterations, tolerance) = start.shape, stopping
    is_spanned = size >= members - 1 or cycle.model.dynamics.is_noisy
    basis = None if is_spanned else spanned(start)

    def one_pass(old: Iterate, number: Array) -> Iterate:
        def seen(weighed: Weighed) -> tuple[Evidence, Code]:
            return weighed.evidence._replace(whitening=None), weighed.code

        evidence, code = lax.cond(
            number == 0, lambda: seen(weighed), lambda: seen(weigh_again(old.coordinates))
        )
        new = _improved(cycle, weighed, _linearized(evidence, old, basis), old)
        # The first pass changes the spread, even if the mean stays. NaN has nowhere to go.
        converged = ~(new.step > tolerance) & ((number > 0) | ~weighed.has_data)
        new = new._replace(converged=converged, code=combined(old.code, code))
        return jax.tree.map(lambda a, b: jnp.where(old.converged, a, b), old, new)

    def body(old: Iterate, number: Array) -> tuple[Iterate, None]:
        going = anywhere_mapped(~old.converged)
        recomputed = jax.checkpoint(one_pass, prevent_cse=False)
        return lax.cond(going, recomputed, lambda old, _: old, old, number), None

    zero = jnp.zeros(())
    prior = Iterate(
        prior_coordinates(members), jnp.eye(members), zero + 1, zero, zero,
        jnp.int32(0), jnp.bool_(False), combined(),
    )  # fmt: skip
    return lax.scan(body, prior, jnp.arange(iterations))[0]
