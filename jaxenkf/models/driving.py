"""`inputs`, as a model takes them: in its state's order, and with the columns that drive it."""

import dataclasses
import functools
from collections.abc import Hashable, Iterator, Mapping

import jax
import numpy as np

from ..base.checks import check_type
from ..base.types import Numbers, PyTree, UserFunction, Vector
from ..records.dates import TimeUnit
from ..records.inputs import Readers
from ..records.tables.held import Drives
from ..records.times import Timeline, read_times, with_inputs
from .calling.signatures import call, takes_inputs
from .dynamics.sde import SDE
from .dynamics.transition import Transition
from .model import Model
from .priors import lost_digits


def read_timeline(
    model: Model, times: Numbers, unit: TimeUnit | None = None, inputs: PyTree = None
) -> Timeline:
    """`times` and `inputs`, for a call that has no record, with what is doubtful at the door."""
    check_type("model", model, Model, "Model(dynamics, observation, prior)")
    timeline = with_inputs(read_times(times, unit), inputs, readers=readers_of(model))
    return dataclasses.replace(timeline, cautions=timeline.cautions + lost_digits(model.prior))


def readers_of(model: Model, names: np.ndarray | None = None) -> Readers:
    """`names` are those of the record's columns."""
    return Readers(model.layout.leaves, names, functools.partial(driving, model))


def driving(model: Model, inputs: PyTree) -> Drives:
    """Which columns the dynamics read. They are tried only when that is first asked."""
    found: list[set[Hashable] | None] = []

    def drives(path: jax.tree_util.KeyPath) -> bool:
        if not found:
            found.append(_columns_read(model, inputs))
        return found[0] is None or (bool(found[0]) and getattr(path[0], "key", None) in found[0])

    return drives


class _Noting(Mapping[Hashable, PyTree]):
    """A row that notes which of its columns are taken."""

    def __init__(self, row: dict[Hashable, PyTree], taken: set[Hashable]) -> None:
        self._row, self._taken = row, taken

    def __getitem__(self, name: Hashable) -> PyTree:
        self._taken.add(name)
        return self._row[name]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._row)

    def __len__(self) -> int:
        return len(self._row)


def _columns_read(model: Model, inputs: PyTree) -> set[Hashable] | None:
    """`None` if it may be any."""
    dynamics, taken = model.dynamics, set()
    functions: list[tuple[UserFunction | None, str]]  # with a letter for each argument
    if type(dynamics) is SDE:
        functions = [(dynamics.drift, "tx"), (dynamics.diffusion, "tx"), (dynamics.cov, "t")]
    elif type(dynamics) is Transition:
        functions = [(dynamics.step, "ttxk"), (dynamics.cov, "t")]
    else:
        return None
    asking = [(f, form) for f, form in functions if callable(f) and takes_inputs(f, len(form))]
    if not asking:
        return taken
    if not isinstance(inputs, dict):
        return None

    def trial(state: Vector, table: PyTree) -> None:
        given = {"t": state[0], "x": model.layout.unflatten(state), "k": jax.random.key(0)}
        row = _Noting(jax.tree.map(lambda column: column[0], table), taken)
        for function, form in asking:
            call("dynamics", function, *map(given.get, form), inputs=row)

    try:
        jax.eval_shape(trial, np.zeros(model.dimension), inputs)
    except Exception:  # it needs a real dict, as under its own `jit`; the run reports real errors
        return None
    return taken or None
