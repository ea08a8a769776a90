"""Noise that keeps each member's Brownian path, whatever the step or the ensemble's size."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ....base.checks import as_floats
from ....base.types import Index, PyTree, Scalar
from ....numerics.draws import Draws, Noise

Shape = tuple[int, ...]
Normals = Float[Array, "..."]
Request = tuple[str, int, Shape]
Tables = dict[Request, Float[Array, "substeps ..."]]


class Shared(Noise):
    """The whole ensemble's draws, or one `half` of each of them."""

    half: Index | None = None

    def normal(self, purpose: str, shape: Shape, number: Index = 0) -> Normals:
        whole = Noise(self.draws)
        if self.half is None:
            return whole.normal(purpose, shape, number)
        return lax.dynamic_index_in_dim(
            whole.normal(purpose, (2, *shape), number), self.half, keepdims=False
        )


class Summed(Shared):
    """For a run whose every substep spans `count` of the finest run's."""

    count: Index = 1

    def normal(self, purpose: str, shape: Shape, number: Index = 0) -> Normals:
        draw = super().normal
        if purpose != "model":
            return draw(purpose, shape, number)

        def add(offset: Index, total: Normals) -> Normals:
            return total + draw(purpose, shape, number * self.count + offset)

        return lax.fori_loop(0, self.count, add, jnp.zeros(shape)) / jnp.sqrt(as_floats(self.count))


def _request(purpose: str, shape: Shape, number: Index) -> Request | None:
    """The model's noise has a table with a line for each substep. A traced number has none."""
    if purpose == "model":
        return purpose, 0, tuple(shape)
    return (purpose, number, tuple(shape)) if isinstance(number, int) else None


class Tabled(Shared):
    """For a row whose draws were made beforehand, or merged from those of shorter rows."""

    tables: Tables | None = None

    def normal(self, purpose: str, shape: Shape, number: Index = 0) -> Normals:
        request = _request(purpose, shape, number)
        if self.tables is None or request is None or request not in self.tables:
            return super().normal(purpose, shape, number)
        line = number if purpose == "model" else 0
        return lax.dynamic_index_in_dim(self.tables[request], line, keepdims=False)


def requests_of(step: Callable[[Noise], PyTree], draws: Draws) -> list[Request]:
    """What a step draws, so that nothing else is drawn and carried for it."""
    found = set()

    class Listener(Noise):
        def normal(self, purpose: str, shape: Shape, number: Index = 0) -> Normals:
            found.add(_request(purpose, shape, number))
            return jnp.zeros(shape)

    jax.eval_shape(lambda: step(Listener(draws)))
    return sorted(found - {None})


def draw_tables(noise: Noise, requests: list[Request], substeps: int) -> Tables:
    def table(purpose: str, number: int, shape: Shape) -> Normals:
        if purpose == "model" and substeps > 1:
            return lax.map(lambda line: noise.normal(purpose, shape, line), jnp.arange(substeps))
        return noise.normal(purpose, shape, number)[None]

    return {request: table(*request) for request in requests}


def merge_tables(earlier: Tables, later: Tables, lengths: tuple[Scalar, Scalar]) -> Tables:
    """Add the Brownian increments of two rows in neighbouring pairs, and standardize them."""

    def merge(first: Normals, second: Normals) -> Normals:
        if (lines := len(first)) == 1:
            before, after = (jnp.sqrt(length / sum(lengths)) for length in lengths)
            return before * first + after * second
        spans = jnp.repeat(jnp.stack(lengths), lines).reshape(lines, 2)
        weights = jnp.sqrt(spans / spans.sum(axis=1, keepdims=True))
        pairs = jnp.concatenate([first, second]).reshape(lines, 2, *first.shape[1:])
        return jnp.sum(weights.reshape(lines, 2, *[1] * (first.ndim - 1)) * pairs, axis=1)

    return jax.tree.map(merge, earlier, later)
