"""Find the leaves that `where` names, and put new values in their places."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..base.checks import as_floats
from ..base.parts import Part, is_number, is_number_list, is_traced
from ..filters.enkf import EnKBF, Filter
from ..models.model import Model
from . import domains

Where = Callable[[Any, Any], Any]

_EXAMPLE = "such as `where=lambda model, filter: (filter.inflation, model.observation.cov)`"


@dataclasses.dataclass(frozen=True)
class Leaf:
    """A place in the flattened `(model, filter)`."""

    position: int
    name: str
    domain: str = "free"
    limit: float | None = None


def _flatten(model: Model, filter: Filter) -> tuple[list[Any], Any]:
    """A list of numbers counts as one array."""
    return jax.tree.flatten_with_path((model, filter), is_leaf=_is_list)


def _is_list(node: Any) -> bool:
    return isinstance(node, list) and is_number_list(node)


def _parts(tree: Any) -> Iterator[Part]:
    for node in jax.tree.leaves(tree, is_leaf=lambda x: x is not tree and isinstance(x, Part)):
        if isinstance(node, Part):
            yield node
            yield from _parts(node)


def _with_domains(marked: Any) -> dict[Leaf, Leaf]:
    return {
        leaf: dataclasses.replace(
            leaf, domain=field.metadata["domain"], limit=getattr(part, "max_half_width", None)
        )
        for part in _parts(marked)
        for field in dataclasses.fields(part)
        if "domain" in field.metadata and isinstance(leaf := getattr(part, field.name), Leaf)
    }


def _named(where: Where, marked: Any) -> tuple[list[Leaf], list[Leaf]]:
    """All the leaves that `where` gives, and those that it names one by one."""
    try:
        chosen = where(*marked)
    except (AttributeError, TypeError, IndexError, KeyError) as error:
        raise TypeError(
            f"`where` failed ({error}). It must only look up attributes, {_EXAMPLE}."
        ) from error
    nodes = jax.tree.leaves(chosen, is_leaf=lambda x: x is None or isinstance(x, eqx.Module))
    if strangers := [node for node in nodes if not isinstance(node, Leaf | eqx.Module)]:
        raise ValueError(
            f"`where` returned {strangers[0]!r:.60}, which is fixed and cannot be tuned. Return "
            f"numbers, arrays or modules, {_EXAMPLE}. A function's parameters must live in an "
            "Equinox module."
        )
    return jax.tree.leaves(chosen), [node for node in nodes if isinstance(node, Leaf)]


def select(where: Where, model: Model, filter: Filter) -> tuple[Leaf, ...]:
    pairs, structure = _flatten(model, filter)
    marks = [
        Leaf(position, ("model", "filter")[path[0].idx] + jax.tree_util.keystr(path[1:]))
        for position, (path, _) in enumerate(pairs)
    ]
    marked = structure.unflatten(marks)
    (chosen, by_name), ranged, leaves = _named(where, marked), _with_domains(marked), []
    for leaf in dict.fromkeys(chosen):
        value = pairs[leaf.position][1]
        is_real = eqx.is_inexact_array_like(value) or _is_list(value)
        # A whole number inside a module is a size or an index, unless it is asked for by name.
        is_whole = is_number(value) or (
            eqx.is_array(value) and jnp.issubdtype(value.dtype, jnp.integer)
        )
        if is_real or (is_whole and (leaf in by_name or leaf in ranged)):
            leaves.append(leaf := ranged.get(leaf, leaf))
            if not is_traced(value):
                domains.check_start(leaf.name, leaf.domain, np.asarray(value, float))
    if not leaves:
        raise ValueError(f"`where` names no number to tune. Return some leaves, {_EXAMPLE}.")
    if isinstance(filter, EnKBF) and any(leaf.domain == "factor" for leaf in leaves):
        raise ValueError("A continuous limit has no numeric `inflation` to tune. Use RTPS or RTPP.")
    return tuple(leaves)


def values_of(leaves: tuple[Leaf, ...], model: Model, filter: Filter) -> dict[str, Any]:
    pairs, _ = _flatten(model, filter)
    return {leaf.name: pairs[leaf.position][1] for leaf in leaves}


def moved(
    leaves: tuple[Leaf, ...], starts: dict[str, Any], offsets: dict[str, Any]
) -> dict[str, Any]:
    return {
        leaf.name: domains.move(
            leaf.domain, leaf.limit, as_floats(starts[leaf.name]), offsets[leaf.name]
        )
        for leaf in leaves
    }


def replaced(
    leaves: tuple[Leaf, ...], model: Model, filter: Filter, values: dict[str, Any]
) -> tuple[Model, Filter]:
    pairs, structure = _flatten(model, filter)
    new = {leaf.position: values[leaf.name] for leaf in leaves}
    return structure.unflatten(new.get(position, old) for position, (_, old) in enumerate(pairs))
