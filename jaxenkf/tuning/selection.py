"""Find the leaves that `where` names, and put new values in their places."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..base.checks import as_floats
from ..base.parts import Part, is_number, is_number_list, is_traced
from ..base.types import AnyArray, Numbers, PyTree
from ..filters.enkf import EnKBF, Filter
from ..models.model import Model
from ..models.observations import Observation
from ..records.containers import labelled, with_labels
from ..records.layout import Layout
from . import domains

Where: TypeAlias = Callable[[PyTree, PyTree], PyTree]
Offsets: TypeAlias = dict[str, AnyArray]
"""One array for each leaf, by name."""

_SETTINGS = ("model.bounds", "model.observation.period", "filter.outlier_limit")
_EXAMPLE = "such as `where=lambda model, filter: (filter.inflation, model.observation.cov)`"


@dataclasses.dataclass(frozen=True)
class Leaf:
    """A place in the flattened `(model, filter)`."""

    position: int
    name: str
    domain: str = "free"
    limit: domains.Limit = None

    @property
    def is_models(self) -> bool:
        return self.name.startswith("model")


def _flatten(
    model: Model, filter: Filter
) -> tuple[list[tuple[jax.tree_util.KeyPath, Numbers]], PyTree]:
    """A list of numbers counts as one array."""
    return jax.tree.flatten_with_path((model, filter), is_leaf=_is_list)


def _is_list(node: object) -> bool:
    return isinstance(node, list) and is_number_list(node)


def _parts(tree: PyTree) -> Iterator[Part]:
    for node in jax.tree.leaves(tree, is_leaf=lambda x: x is not tree and isinstance(x, Part)):
        if isinstance(node, Part):
            yield node
            yield from _parts(node)


def _is_matrix(part: Part, name: str, layout: Layout) -> bool:
    """A state's `cov` with two axes may also be variances in the form of a field."""
    cov = with_labels(part, name)
    if isinstance(part, Observation):
        return np.ndim(labelled(cov).values) == 2
    return np.ndim(layout.flatten_cov(cov, f"{type(part).__name__}.{name}")) == 2


def _limits(part: Part, count: int) -> list[domains.Limit]:
    """For each of the `count` leaves of a half-width."""
    most = getattr(part, "max_half_width", None)
    if most is None or np.ndim(most) == 0:
        return [None if most is None else float(most)] * count
    limits = np.asarray(most, float).tolist()
    if count > 1:
        return limits
    return [tuple(limits) if np.ndim(getattr(part, "half_width", 0)) else min(limits)]


def _with_domains(marked: PyTree, model: Model, filter: Filter) -> Iterator[Leaf]:
    """A function's or a part's own leaves are free, whatever field holds it."""
    for marks, part in zip(_parts(marked), _parts((model, filter)), strict=True):
        for field in dataclasses.fields(part):
            domain, held = field.metadata.get("domain"), getattr(marks, field.name, None)
            if domain is None or callable(held) or isinstance(held, Part):
                continue
            if domain == "covariance" and _is_matrix(part, field.name, model.layout):
                domain = "matrix"
            leaves = jax.tree.leaves(held)
            for leaf, limit in zip(leaves, _limits(part, len(leaves)), strict=False):
                yield dataclasses.replace(leaf, domain=domain, limit=limit)


def _named(where: Where, marked: PyTree) -> tuple[list[Leaf], list[Leaf]]:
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


def _is_tunable(leaf: Leaf, value: Numbers, *, is_named: bool) -> bool:
    if leaf.name.startswith(_SETTINGS):
        if is_named:
            raise ValueError(
                f"`where` names `{leaf.name}`, which the loss's gradient does not see. Compare a "
                "few values of it by hand."
            )
        return False
    if _is_list(value):
        return True
    if not (eqx.is_array(value) or is_number(value) or isinstance(value, complex)):
        return False
    dtype = getattr(value, "dtype", type(value))
    if jnp.issubdtype(dtype, jnp.complexfloating):
        raise ValueError(
            f"`where` names `{leaf.name}`, which is complex, and only real leaves can be tuned. "
            "Leave it out, or hold its real and imaginary parts as two leaves."
        )
    # A whole number inside a module is a size or an index, unless it is asked for by name.
    may_be_whole = is_named or leaf.domain != "free"
    return jnp.issubdtype(dtype, jnp.number if may_be_whole else jnp.floating)


def select(where: Where, model: Model, filter: Filter) -> tuple[Leaf, ...]:
    pairs, structure = _flatten(model, filter)
    marks = [
        Leaf(position, ("model", "filter")[path[0].idx] + jax.tree_util.keystr(path[1:]))
        for position, (path, _) in enumerate(pairs)
    ]
    marked = structure.unflatten(marks)
    (chosen, by_name), leaves = _named(where, marked), []
    ranged = {leaf.position: leaf for leaf in _with_domains(marked, model, filter)}
    for mark in dict.fromkeys(chosen):
        leaf, value = ranged.get(mark.position, mark), pairs[mark.position][1]
        if _is_tunable(leaf, value, is_named=mark in by_name):
            leaves.append(leaf)
            if not is_traced(value):
                domains.check_start(leaf.name, leaf.domain, np.asarray(value, float))
    if not leaves:
        raise ValueError(f"`where` names no number to tune. Return some leaves, {_EXAMPLE}.")
    if isinstance(filter, EnKBF) and any(leaf.domain == "factor" for leaf in leaves):
        raise ValueError("A continuous limit has no numeric `inflation` to tune. Use RTPS or RTPP.")
    return tuple(leaves)


def values_of(leaves: tuple[Leaf, ...], model: Model, filter: Filter) -> dict[str, Numbers]:
    pairs, _ = _flatten(model, filter)
    return {leaf.name: pairs[leaf.position][1] for leaf in leaves}


def moved(leaves: tuple[Leaf, ...], starts: dict[str, Numbers], offsets: Offsets) -> Offsets:
    return {
        leaf.name: domains.move(
            leaf.domain, leaf.limit, as_floats(starts[leaf.name]), as_floats(offsets[leaf.name])
        )
        for leaf in leaves
    }


def replaced(
    leaves: tuple[Leaf, ...], model: Model, filter: Filter, values: dict[str, Numbers]
) -> tuple[Model, Filter]:
    pairs, structure = _flatten(model, filter)
    new = {leaf.position: values[leaf.name] for leaf in leaves}
    return structure.unflatten(new.get(position, old) for position, (_, old) in enumerate(pairs))
