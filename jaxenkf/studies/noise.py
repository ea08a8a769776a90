"""Noise that keeps each member's Brownian paths, whatever the step or the ensemble's size."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..base.checks import as_floats
from ..base.parts import is_literally
from ..base.types import Index, PyTree, Scalar
from ..numerics.draws import Draws, Noise

Shape = tuple[int, ...]
Normals = Float[Array, "..."]
Request = tuple[str, int, Shape]
Tables = dict[Request, Float[Array, "substeps ..."]]


class CoupledNoise(Noise):
    """Whatever a part draws in a coarse step is the standardized sum of the finest run's draws.

    Attributes:
        tables: Sums that were gathered as the finest run went. Any other is drawn again.
        rows: The numbers of the first and the last of the finest rows that this row spans.
        substeps: How many of the finest run's substeps each of this run's spans.
        half: Which half this is of an ensemble of twice the size, if it is one.
    """

    tables: Tables | None = None
    rows: tuple[Index, Index] | None = None
    substeps: Index = 1
    half: Index | None = None

    def normal(self, purpose: str, shape: Shape, number: Index = 0) -> Normals:
        request = _request(purpose, shape, number)
        if self.tables and request in self.tables:
            table = self.tables[request]
            return (
                table[0] if len(table) == 1 else lax.dynamic_index_in_dim(table, number, 0, False)
            )

        def draw(draws: Draws, number: Index) -> Normals:
            if self.half is None:
                return Noise(draws).normal(purpose, shape, number)
            whole = Noise(draws).normal(purpose, (2, *shape), number)
            return lax.dynamic_index_in_dim(whole, self.half, keepdims=False)

        if request is None and self.rows is not None:
            first, last = self.rows
            return _summed(
                lambda n: draw(self.draws.at(first + n), number), last - first + 1, shape
            )
        if purpose == "model":
            count = self.substeps
            return _summed(lambda n: draw(self.draws, number * count + n), count, shape)
        return draw(self.draws, number)


def _summed(draw: Callable[[Index], Normals], count: Index, shape: Shape) -> Normals:
    if is_literally(count, 1):
        return draw(0)
    total = lax.fori_loop(0, count, lambda n, total: total + draw(n), jnp.zeros(shape))
    return total / jnp.sqrt(as_floats(count))


def _request(purpose: str, shape: Shape, number: Index) -> Request | None:
    """The model's noise has a table with a line for each substep. A traced number has none."""
    if purpose == "model":
        return purpose, 0, tuple(shape)
    return (purpose, number, tuple(shape)) if isinstance(number, int) else None


def blank_tables(step: Callable[[Noise], PyTree], draws: Draws, substeps: int = 1) -> Tables:
    """A table of zeros for each draw of a step, so that nothing else is drawn and carried."""
    found = set()

    class Listener(Noise):
        def normal(self, purpose: str, shape: Shape, number: Index = 0) -> Normals:
            found.add(_request(purpose, shape, number))
            return jnp.zeros(shape)

    jax.eval_shape(lambda: step(Listener(draws)))
    return {
        request: jnp.zeros((substeps if request[0] == "model" else 1, *request[2]))
        for request in sorted(found - {None})
    }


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
