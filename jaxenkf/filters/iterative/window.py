"""The rows that an iterative smoother runs through again and again."""

from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int32, UInt32

from ...base.faults import Code
from ...base.parts import is_traced
from ...base.types import AnyArray, Flag, Index, PyTree, Tree
from ...models.flat import FlatModel
from ...numerics.draws import Draws, Noise
from ...numerics.ensembles import Members
from ...numerics.lanes.rare import anywhere_mapped
from ...records.tables.held import Drives, in_one_form
from ...records.times import Interval
from ..stages import Row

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
