"""States with a form, beside the same model flattened by hand."""

from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

import jaxenkf as jk
from jaxenkf.base.results import Report, Table
from jaxenkf.base.types import AnyArray, PyTree

from .measuring import timed_in_turn

SIDE, MEMBERS, ROWS = 64, 32, 40
TIMES, RNG = np.arange(float(ROWS)), np.random.default_rng(0)
SEEN = np.divmod(RNG.choice(SIDE**2, SIDE**2 // 20, replace=False), SIDE)
PLACES = np.stack(np.indices((SIDE, SIDE), dtype=float), axis=-1)
RECORD, FIELDS = RNG.normal(size=(ROWS, len(SEEN[0]))), RNG.normal(size=(2, MEMBERS, SIDE, SIDE))


def _drift(field: jax.Array) -> jax.Array:
    """A cheap step, so that any cost of the form would show."""
    return 0.6 * field + 0.2 * (jnp.roll(field, 1, 0) + jnp.roll(field, 1, 1))


def _wave(x: dict[str, jax.Array]) -> dict[str, jax.Array]:
    return {"u": 0.9 * _drift(x["u"]) + 0.1 * x["v"], "v": 0.9 * _drift(x["v"]) - 0.1 * x["u"]}


def _runner(
    step: Callable[[PyTree], PyTree],
    g: Callable[[PyTree], jax.Array],
    members: PyTree,
    places: AnyArray | None,
) -> Callable[[], PyTree]:
    dynamics = jk.Transition(lambda t0, t1, x, key: step(x))
    model = jk.Model(dynamics, jk.Samples(lambda t, x: g(x), 1.0), jk.Ensemble(members))
    taper = None if places is None else jk.GaspariCohn(6.0, places, PLACES[SEEN], period=SIDE)
    filter, key = jk.EnKF(MEMBERS, jk.ETKF(), inflation=1.05, localization=taper), jax.random.key(0)
    return lambda: jk.assimilate(model, filter, TIMES, RECORD, key=key).mean


def _compare(
    step: Callable[[PyTree], PyTree], g: Callable[[PyTree], jax.Array], members: PyTree, local: bool
) -> list[str]:
    def flat(state: PyTree) -> jax.Array:
        return ravel_pytree(state)[0]

    form = ravel_pytree(jax.tree.map(lambda x: x[0], members))[1]
    by_hand = _runner(
        lambda x: flat(step(form(x))),
        lambda x: g(form(x)),
        jax.vmap(flat)(members),
        PLACES.reshape(-1, 2) if local else None,
    )
    as_it_is = _runner(step, g, members, PLACES if local else None)
    plain, formed = timed_in_turn([by_hand, as_it_is], [1, 1], rounds=3 if local else 10)
    gap = np.abs(jax.vmap(flat)(formed.result) - plain.result).max()
    times = (f"{1e3 * each.seconds / ROWS:.2f}" for each in (plain, formed))
    return [*times, f"{formed.seconds / plain.seconds:.2f}", f"{gap:.1g}"]


def run(folder: Path) -> Report:
    field = _drift, lambda x: x[SEEN], FIELDS[0]
    pair = _wave, lambda x: x["u"][SEEN], {"u": FIELDS[0], "v": FIELDS[1]}
    rows = [
        ["one field", "ETKF", *_compare(*field, local=False)],
        ["a dict of two fields", "ETKF", *_compare(*pair, local=False)],
        ["one field", "LETKF", *_compare(*field, local=True)],
    ]
    header = ["state", "filter", "flat, ms a row", "with its form", "ratio", "largest difference"]
    return [f"{SIDE} × {SIDE} points, 5% observed, {MEMBERS} members.", Table(header, rows)]
