"""The IEnKS's lag window, and the Gauss–Newton minimization of its cost in ensemble space."""

from collections.abc import Callable
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int32, UInt32

from .._jax.hints import anywhere_mapped
from ..base.errors import Code, combined
from ..base.parts import is_traced
from ..base.types import AnyArray, Flag, Index, PyTree, Scalar, Tree
from ..models.flat import FlatModel
from ..numerics.draws import Draws, Noise
from ..numerics.ensembles import Members, center
from ..numerics.roots import Basis, spanned
from ..numerics.solves import Square, checked_inverse
from ..records.tables.held import Drives, in_one_form
from ..records.times import Interval
from .analyses.interface import Evidence
from .cycle import Cycle
from .stages import Row, Weighed

Blend = Float[Array, "*rows members members"]
"""What the analyses since a row have made of the members: each is a combination of them all."""


class BlendedNoise(Noise):
    """A row's model noise is as unknown as the state, so it is analysed with the members."""

    plain: Noise = eqx.field(kw_only=True)
    blend: Blend | None = eqx.field(kw_only=True)

    @staticmethod
    def of(plain: Noise, blend: Blend | None) -> "BlendedNoise":
        return BlendedNoise(plain.draws, plain=plain, blend=blend)

    def normal(
        self, purpose: str, shape: tuple[int, ...], number: Index = 0
    ) -> Float[Array, "..."]:
        normals = self.plain.normal(purpose, shape, number)
        return normals if self.blend is None else self.blend @ normals


class Legs(NamedTuple):
    """Stacked rows, oldest first. One with the number 0 covers no time, and so fills a gap."""

    intervals: Interval
    numbers: Int32[Array, " rows"]
    addresses: UInt32[Array, "rows 3"]  # of their draws, as a run may go on with another key
    blends: Blend | None

    @staticmethod
    def of(row: Row, members: int, is_noisy: bool) -> "Legs":
        draws = row.noise and row.noise.draws
        address = jnp.stack([*draws.words, draws.row]) if draws else jnp.zeros(3, jnp.uint32)
        blend = jnp.eye(members) if is_noisy else None
        leg = Legs(row.interval, jnp.asarray(row.number, jnp.int32), address, blend)
        return jax.tree.map(lambda x: jnp.asarray(x)[None], leg)

    def then(self, later: Self) -> Self:
        return jax.tree.map(lambda a, b: jnp.concatenate([a, b.astype(a.dtype)]), self, later)

    def path(
        self, model: FlatModel, start: Members, like: Draws
    ) -> tuple[Float[Array, "rows members d"], Code]:
        """The ensemble after each row, with draws of the precision of `like`."""

        def cross(ensemble: Members, leg: Legs) -> tuple[Members, tuple[Members, Code]]:
            first, second, row = leg.addresses
            noise = Noise(Draws((first, second), row, like.full_precision))
            moved = advanced(model, ensemble, leg.intervals, noise, leg.blends, leg.numbers != 0)
            return moved[0], moved

        path, codes = lax.scan(cross, start, self)[1]
        return path, jnp.bitwise_or.reduce(codes)


def advanced(
    model: FlatModel,
    ensemble: Members,
    interval: Interval,
    noise: Noise,
    blend: Blend | None,
    moves: Flag,
) -> tuple[Members, Code]:
    stay = ~anywhere_mapped(jnp.asarray(moves))  # so that it stays a branch among replicates
    moved = model.advance(ensemble, interval, BlendedNoise.of(noise, blend), stay)
    return moved.ensemble, moved.code


def rows(stack: Tree, part: slice) -> Tree:
    return jax.tree.map(lambda x: x[part], stack)


class Window(NamedTuple):
    """The memory of a smoother with a lag above 1: `legs` take `start` to `end`."""

    start: Members
    legs: Legs
    end: Members

    def leading_to(self, ensemble: Members) -> "Window":
        """An empty window, if the caller has changed the ensemble since this one ended."""
        same = jnp.all(ensemble == self.end)
        legs = self.legs._replace(numbers=jnp.where(same, self.legs.numbers, 0))
        return Window(jnp.where(same, self.start, ensemble), legs, ensemble)

    @property
    def lengths(self) -> AnyArray:
        return self.legs.intervals.length

    def joining(self, later: Interval, drives: Drives) -> tuple["Window", Interval]:
        """This window and the next run's rows, with `inputs` of one form, so that they stack."""
        past, lead = self.legs.intervals, self.legs.numbers.shape
        if past.held is None or later.held is None:
            return self, later
        held, past_held = in_one_form(later.held, past.held, lead, drives)
        past_own = in_one_form(later.inputs, past.inputs, lead, lambda _: False)[1]
        return self._with(inputs=past_own, held=past_held), later._replace(held=held)

    def with_known_lengths(self, earlier: "Window | None", lengths: AnyArray) -> "Window":
        """After rows of these `lengths`. A gradient of the next run needs them untraced."""
        count = self.lengths.shape[-1]
        before = np.zeros(count) if earlier is None else earlier.lengths
        if not is_traced(self.lengths) or is_traced((before, lengths)):
            return self
        known = np.concatenate([np.asarray(before).reshape(-1, count)[0], lengths])[-count:]
        return self._with(length=np.full(self.lengths.shape, known, self.lengths.dtype))

    def _with(self, **fields: PyTree) -> "Window":
        intervals = self.legs.intervals._replace(**fields)
        return self._replace(legs=self.legs._replace(intervals=intervals))


# Minimize a row's cost in the space of the members (Sakov, Oliver and Bertino, 2012).
#
# An iterate is an ensemble of coordinates: a member is the prior mean plus its coordinates times
# the prior's anomalies. Their mean is the paper's `w` and their anomalies are its `T`. The
# predictions of an iterate, with `T` undone, are those that the prior would give if the model were
# its linear fit there. A Gauss–Newton step is the ETKF on those.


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
