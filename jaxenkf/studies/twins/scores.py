"""How well an ensemble describes a true state."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int32

from ...numerics.ensembles import Members
from ...numerics.fusion import once
from ...numerics.roots import safe_sqrt

State = Float[Array, " d"]

_MOST_FOR_PAIRS = 128  # members; a sort costs more until then


def root_mean(squares: State) -> Float[Array, ""]:
    return safe_sqrt(jnp.mean(squares))


def _gaps_around_a_ring(errors: Members) -> State:
    """Over all ordered pairs of members. Taken as shifts, they are one vectorized pass."""
    members = len(errors)
    ring = once(jnp.concatenate([errors, errors[: members // 2]]))
    gaps = (
        (1 if 2 * shift == members else 2) * jnp.abs(ring[:members] - ring[shift : shift + members])
        for shift in range(1, members // 2 + 1)
    )
    return jnp.sum(once(sum(gaps, jnp.zeros_like(errors))), axis=0)


def crps(ensemble: Members, truth: State) -> State:
    """The fair continuous ranked probability score (Ferro, 2014) of each variable."""
    members, errors = len(ensemble), ensemble - truth[None]
    if members <= _MOST_FOR_PAIRS:
        pairs = _gaps_around_a_ring(errors)
    else:
        pairs = 2 * jnp.arange(1 - members, members, 2, dtype=float) @ jnp.sort(errors, axis=0)
    return jnp.mean(jnp.abs(errors), axis=0) - pairs / (2 * members * (members - 1))


def rank_counts(ensemble: Members, truth: State, uniform: State) -> Int32[Array, " members+1"]:
    """How many variables have 0, 1, 2, … members below the truth. Ties are split by `uniform`."""
    below = jnp.sum((ensemble < truth[None]).astype(float), axis=0)
    ties = jnp.sum((ensemble == truth[None]).astype(float), axis=0)
    ranks = below + jnp.floor(uniform * (ties + 1))
    hits = ranks[:, None] == jnp.arange(len(ensemble) + 1, dtype=float)[None]
    return jnp.sum(hits, axis=0, dtype=jnp.int32)
