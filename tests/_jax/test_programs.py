"""Any program gives on the lanes what it gives under `vmap`, mapped as the library maps it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxenkf._jax import traces
from jaxenkf._jax.footprint import measure
from jaxenkf._jax.hints import guarded_cond
from jaxenkf._jax.lanes import unsupported_primitives, vmap_small

from ..support.common import close
from .programs import KNOWN, NESTINGS, STRANGE, random_program

pytestmark = pytest.mark.portable

SIZES = [(4, 4, 4), (3, 2, 5), (3, 3, 2), (2, 3, 3)]  # members, variables, replicates


def _over_members(program):
    def ensemble(members, seed):
        keys = jax.random.split(jax.random.key(seed), len(members))
        return jax.vmap(program)(members, keys)

    return ensemble


def _agrees_with_vmap(program, sizes, rng):
    function = _over_members(program)
    arguments = rng.normal(size=sizes), np.arange(sizes[-1])

    def both(*arguments):
        return vmap_small(function)(*arguments), jax.vmap(function, -1, -1)(*arguments)

    quickly = {"xla_backend_optimization_level": 0}
    ours, plain = jax.jit(both, compiler_options=quickly)(*arguments)
    close(ours, plain, rtol=1e-7, atol=1e-7)


def _strangers(program):
    return unsupported_primitives(jax.make_jaxpr(_over_members(program))(np.ones((3, 3)), 0))


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.slow_except("0", "1")
def test_a_random_program_gives_what_vmap_gives(seed):
    rng = np.random.default_rng(seed)
    pieces = [list(KNOWN.values())[(3 * seed + n) % len(KNOWN)] for n in range(3)]
    if seed % 4 == 3:
        pieces[0] = STRANGE["callback" if seed == 3 else "view"]
    _agrees_with_vmap(random_program(rng, pieces), SIZES[seed % len(SIZES)], rng)


@pytest.mark.parametrize("sizes", SIZES[:2], ids=["equal", "unequal"])
@pytest.mark.slow_except("unequal")
def test_every_loop_and_branch_gives_what_vmap_gives(sizes):
    def program(x, key):
        return jnp.stack([nest(KNOWN["waves"])(x, key) for nest in NESTINGS])

    assert not _strangers(program)
    _agrees_with_vmap(program, sizes, np.random.default_rng(0))


@pytest.mark.parametrize("name", STRANGE)
def test_a_program_off_the_list_is_left_to_vmap(name):
    assert _strangers(STRANGE[name])
    _agrees_with_vmap(STRANGE[name], SIZES[0], np.random.default_rng(0))


def test_the_usual_programs_are_on_the_list():
    left_out = {name: _strangers(piece) for name, piece in KNOWN.items() if name != "poisson"}
    assert not any(left_out.values()), left_out


def test_a_shared_counter_is_not_mapped():
    def summed(x):
        return jax.lax.fori_loop(0, jnp.int32(1) + 2, lambda n, total: total + x[n], 0.0)

    jaxpr = jax.make_jaxpr(vmap_small(summed))(np.ones((3, 5)))
    assert "gather" not in {equation.primitive.name for equation, _ in traces.equations(jaxpr)}


def _repaired(x, seen):
    def rare():
        jax.debug.callback(seen.append, x[0])
        return jnp.linalg.qr(x[:, None])[1][0, 0] ** 2 * x

    return guarded_cond(x[0] > 1, rare, 2 * x)


@pytest.mark.parametrize("mapper", [vmap_small, lambda f: jax.vmap(f, -1, -1)])
def test_a_rare_branch_runs_only_when_it_is_needed(mapper):
    seen = []
    run = jax.jit(mapper(lambda x: _repaired(x, seen)))
    calm, wild = np.full((2, 3), 0.5), np.array([[0.5, 3, 0.5], [1, 4, 1]])
    close(run(calm), 2 * calm)
    assert not seen
    close(run(wild), wild * np.array([2, 25, 2]))
    assert seen == [3] or mapper is not vmap_small


def test_a_rare_branch_has_its_own_gradient_and_no_say_in_the_layout():
    def cubed(x):
        return guarded_cond(x[0] > 1, lambda: jnp.linalg.qr(x[:, None])[1][0] ** 2 * x, 2 * x)

    gradient = jax.jit(jax.grad(lambda x: vmap_small(cubed)(x).sum()))
    close(gradient(np.array([[0.5, 3]])), [[2, 27]])
    footprint = measure(jax.make_jaxpr(lambda xs: jax.lax.map(cubed, xs))(np.ones((5, 1))))
    assert footprint.tiny
    assert not footprint.factors
