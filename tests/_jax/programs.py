"""Random programs from a state to a state, made of what users put into their models."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.sparse import linalg


def _matrix(x):
    return jnp.eye(len(x)) + jnp.outer(jnp.tanh(x), jnp.tanh(x))


@jax.custom_jvp
def _soft(x):
    return jnp.tanh(x)


_soft.defjvps(lambda change, _, x: 2 * change)


@jax.custom_vjp
def _clipped(x):
    return jnp.sin(x)


_clipped.defvjp(lambda x: (jnp.sin(x), None), lambda _, change: (jnp.clip(change, -1, 1),))


def _through_a_reference(x, key):
    reference = jax.new_ref(x)
    reference[0] += 1
    return reference[...]


def _on_the_host(x, key):
    def halve(words):  # as words, since the host's thread may have another precision
        return np.asarray(words) // 2

    words = (100 * jnp.tanh(x)).astype(jnp.int32)
    return jax.pure_callback(halve, words, words, vmap_method="broadcast_all") / 50.0


def _narrow_product(x, key):
    return (_matrix(x).astype(jnp.bfloat16) @ x.astype(jnp.bfloat16)).astype(float)


KNOWN = {
    "waves": lambda x, key: jnp.sin(3 * x) + jnp.roll(x, 1) * x[::-1],
    "product": lambda x, key: _matrix(x) @ x - jnp.einsum("ij,kj,k->i", *[_matrix(x)] * 2, x) / 9,
    "scatter": lambda x, key: x.at[jnp.argmax(x)].set(0.5).at[jnp.array([0, 0])].add(x[-1]),
    "order": lambda x, key: jnp.sort(x) + jnp.cumsum(x) * x[jnp.argmin(x)],
    "window": lambda x, key: lax.dynamic_update_slice(x, x[:1] / 2, (jnp.argmax(x),)),
    "pieces": lambda x, key: jnp.concatenate([jnp.stack([x.max(), x.sum()]), x[2:]]),
    "solve": lambda x, key: jnp.linalg.solve(_matrix(x), x),
    "cg": lambda x, key: linalg.cg(_matrix(x), x, tol=1e-12)[0],
    "normal": lambda x, key: x + jax.random.normal(key, x.shape),
    "poisson": lambda x, key: x + jax.random.poisson(key, 2 + jnp.tanh(x)) / 4,
    "custom_jvp": lambda x, key: jax.jvp(_soft, (x,), (x,))[1] + _soft(x),
    "custom_vjp": lambda x, key: jax.grad(lambda x: _clipped(x) @ x)(x) + _clipped(x),
    "complex": lambda x, key: (jnp.exp(1j * x) * x[0]).imag,
}
STRANGE = {
    "callback": _on_the_host,
    "error_if": lambda x, key: eqx.error_if(x, jnp.isnan(x).any(), "a false alarm"),
    "reference": _through_a_reference,
    "view": lambda x, key: x + (jnp.sign(x).view(jnp.uint32)[1::2] >> 31),
    "bfloat16": _narrow_product,
}


def _until_small(inner):
    """Its number of turns differs between members and between replicates."""

    def turn(state):
        count, size, x, key = state
        return count + 1, size / 2, inner(x, jax.random.fold_in(key, count)), key

    def run(x, key):
        first = (0, jnp.abs(x[0]), x, key)
        return lax.while_loop(lambda state: (state[1] > 0.3) & (state[0] < 4), turn, first)[2]

    return run


def _by_member(inner):
    """Its number of turns differs between the halves of a state, and not between replicates."""

    def run(x, key):
        def repeated(count):
            return lax.fori_loop(0, count, lambda _, x: inner(x, key), x)

        return jax.vmap(repeated)(jnp.arange(1, 3)).mean(axis=0)

    return run


def _counted(inner):
    def turn(count, x, key):
        return lax.cond(count == 1, lambda: inner(x, key), lambda: x + x[count] / 2)

    return lambda x, key: lax.fori_loop(0, jnp.int32(1) + 1, lambda n, x: turn(n, x, key), x)


def _scanned(inner):
    def run(x, key):
        last, firsts = lax.scan(lambda c, v: (inner(c + v, key), c[0]), 0 * x, x, reverse=True)
        return last + firsts

    return run


def _branched(inner):
    return lambda x, key: lax.cond(x[0] > 0, inner, lambda x, _: -x, x, key)


def _switched(inner):
    branches = [inner, lambda x, _: jnp.ones_like(x), lambda x, _: x[::-1]]
    return lambda x, key: lax.switch(jnp.argmax(x), branches, x, key)


NESTINGS = (_until_small, _by_member, _counted, _scanned, _branched, _switched, jax.checkpoint)


def random_program(rng, pieces):
    """The pieces in a random order, each inside up to two random loops or branches."""
    steps = []
    for piece in rng.permutation(np.array(pieces, object)):

        def step(x, key, piece=piece):
            return 2 * jnp.tanh(piece(x, key))

        for place in rng.integers(len(NESTINGS), size=rng.integers(3)):
            step = NESTINGS[place](step)
        steps.append(step)

    def program(x, key):
        for step in steps:
            x = x / 2 + step(x, key)
        return x

    return program
