"""`Records`: each is read as one record is, and all are padded to the longest."""

import collections
import contextlib
import dataclasses
from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from ...base.checks import check_type, plain
from ...base.memory import check_memory
from ...base.parts import Part, construct_unchecked, fixed_field, is_traced
from ...base.types import AnyArray, Index, Numbers, PyTree, Tree
from ...models.model import Model, gap_bound, readers_of
from ...models.priors import Ensemble, Gaussian, Prior
from ...records import dates
from ...records.containers import is_dataset, is_foreign
from ...records.inputs import Readers
from ...records.labels import listed
from ...records.layout import Layout
from ...records.leaves import library
from ...records.observations import Record, read_observations, shaped
from ...records.tables.reports import Reports
from ...records.times import Interval, Moment, Timeline, read_times, with_inputs


class Stack(NamedTuple):
    """Arrays with an item for each record. Padding repeats the last interval, with no data.

    Attributes:
        lengths: `None` if there is no padding.
        numbers: Each one's place among all the records, which addresses its random draws.
        priors: Each one's own, on flat states, or `None`.
    """

    intervals: Interval
    last: Moment
    record: Float[AnyArray, "*records rows p"]
    lengths: Int[AnyArray, "*records"] | None
    numbers: Int[AnyArray, "*records"]
    priors: Prior | None

    @property
    def rows(self) -> Int[AnyArray, " records"]:
        count, width = self.record.shape[:2]
        return np.full(count, width, np.int32) if self.lengths is None else self.lengths


def taken(tree: Tree, indices: Index) -> Tree:
    """These items of every array. NumPy's arrays stay on the host unless `indices` are traced."""
    return jax.tree.map(lambda x: library(x, indices).asarray(x)[indices], tree)


@contextlib.contextmanager
def in_record(number: int) -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"In record {number}: {error}") from None


def padded(items: Sequence[AnyArray], filling: float | None = None) -> AnyArray:
    """Stack arrays of different lengths. By default, each repeats its last row."""
    lengths = np.array([len(item) for item in items])[:, None]
    rows, xp = np.arange(lengths.max()), library(*items)
    check_memory(lengths.size * rows.size * items[0][0].size * 8, "The padded records")
    places = np.cumsum(lengths)[:, None] - lengths + np.minimum(rows, lengths - 1)
    stack = xp.concatenate(items)[places]
    if filling is None:
        return stack
    is_real = (rows < lengths).reshape(*places.shape, *[1] * (stack.ndim - 2))
    return xp.where(is_real, stack, filling)


def _stacked(items: Sequence[Tree]) -> Tree:
    return jax.tree.map(lambda *leaves: library(*leaves).stack(leaves), *items)


def _check_alike(name: str, forms: Sequence[str], remedy: str) -> None:
    """The odd one out is named, even if it is the first."""
    usual = collections.Counter(forms).most_common(1)[0][0]
    for number, form in enumerate(forms):
        if form != usual:
            raise ValueError(
                f"In record {number}: `{name}` has {form}, but the others have {usual}. {remedy}"
            )


def _shapes(tree: PyTree) -> str:
    leaves = jax.tree.leaves_with_path(tree)
    texts = (f"{jax.tree_util.keystr(path)} of shape {np.shape(x)}".strip() for path, x in leaves)
    return f"arrays {', '.join(texts)}" if leaves else "none"


def _stacked_times(timelines: Sequence[Timeline]) -> tuple[Interval, Moment]:
    forms = [_shapes(each.last.inputs) for each in timelines]
    _check_alike("inputs", forms, "Give each record's rows the same columns and shapes.")
    intervals = jax.tree.map(lambda *rows: padded(rows), *(each.intervals for each in timelines))
    probed = padded([each.intervals.probed for each in timelines], False)
    last = _stacked([each.last._replace(calendar=None) for each in timelines])
    return intervals._replace(probed=probed), last


def _items(name: str, given: PyTree, count: int | None = None) -> list[PyTree]:
    is_array = isinstance(given, np.ndarray | jax.Array) or hasattr(type(given), "dims")
    if not (type(given) in (list, tuple) or (is_array and getattr(given, "ndim", 0))):
        raise TypeError(
            f"`{name}` must be a list with one item for each record, not {type(given).__name__}."
        )
    if count is not None and len(given) != count:
        lacking = name if len(given) < count else "times"
        raise ValueError(
            f"`{name}` has {len(given)} items and `times` has {count}, so record "
            f"{min(len(given), count)} has no `{lacking}`. Give one item for each record."
        )
    if not len(given):
        raise ValueError(f"`{name}` is an empty list. Give at least one record.")
    return [_on_host(item) for item in _on_host(given)]


def _on_host(given: PyTree) -> PyTree:
    """JAX would compile each operation anew for each length of record."""
    return np.asarray(given) if isinstance(given, jax.Array) and not is_traced(given) else given


def _are_dated(times: Numbers) -> bool:
    if is_traced(times):
        return False
    values = plain(dates.with_zone(times))
    if values.size == 0:
        raise ValueError("`times` is empty. Leave that record out.")
    return dates.are_dates(values) or dates.are_text(values)


def _has_labels(inputs: PyTree) -> bool:
    return any(is_foreign(x) or is_dataset(x) for x in jax.tree.leaves(inputs))


def _read_values(
    observations: list[Numbers], timelines: list[Timeline]
) -> tuple[list[Record], np.ndarray | None]:
    """Each record's values, with labelled columns in the first one's order."""

    def read(number: int, names: np.ndarray | None = None) -> Record:
        with in_record(number):
            axis = timelines[number].axis
            record = read_observations("observations", observations[number], axis, names)
            if record.values.ndim not in (1, 2):
                raise ValueError(f"`observations` has shape {record.values.shape}, not (times, p).")
            width = record.values.shape[1] if record.values.ndim == 2 else 1
            return record._replace(values=shaped("observations", record.values, axis.count, width))

    records = [read(number) for number in range(len(timelines))]
    names = next((each.names for each in records if each.names is not None), None)
    remedy = "Give each record the same columns, with NaN in those that it did not observe."
    labels = [names if each.names is None else each.names for each in records]
    if names is not None:
        forms = [f"the columns {sorted(map(str, own))}" for own in labels if own is not None]
        _check_alike("observations", forms, remedy)
    _check_alike("observations", [f"{x.values.shape[1]} columns" for x in records], remedy)
    for number, own in enumerate(labels):
        if own is not None and names is not None and not np.array_equal(own, names):
            records[number] = read(number, names)
    return records, names


def _stacked_priors(priors: list[Prior], timelines: list[Timeline]) -> tuple[Prior, Layout]:
    flat = []
    for number, (prior, timeline) in enumerate(zip(priors, timelines, strict=True)):
        with in_record(number):
            check_type("priors", prior, Prior, "Gaussian(mean, cov) or Ensemble(array)")
            check_same_form(prior.layout, priors[0].layout, "record 0's")
            if type(prior) is Gaussian:
                prior = prior.moments(timeline.intervals.end[0])
            flat.append(jax.tree.map(_on_host, prior._flat() if type(prior) is Ensemble else prior))
    remedy = "Give each record a prior of the same kind and size."
    _check_alike("priors", [f"the kind {type(prior).__name__}" for prior in priors], remedy)
    kind = type(priors[0])
    if kind is Gaussian and any(cov.ndim == 2 for _, cov in flat):
        flat = [(mean, library(cov).diag(cov) if cov.ndim == 1 else cov) for mean, cov in flat]
    _check_alike("priors", list(map(_shapes, flat)), remedy)
    if kind in (Gaussian, Ensemble):  # with the first one's leaves, which are then replaced
        first = Gaussian(*flat[0]) if kind is Gaussian else Ensemble(flat[0])
        stack = jax.tree.structure(first).unflatten(jax.tree.leaves(_stacked(flat)))
        return stack, priors[0].layout
    return _stacked(flat), priors[0].layout


def check_same_form(own: Layout, other: Layout, whose: str) -> None:
    is_plain = own == Layout.flat(own.size) and other.is_flat and other.size == own.size
    if own != other and not is_plain:
        labels = "" if own.names is None else f", with the labels {listed(own.names)}"
        raise ValueError(
            f"`priors` has another form or other labels ({own.outline()}{labels}) than {whose} "
            f"({other.outline()}). Give all priors the same structure, shapes and labels, in the "
            "same order."
        )


@dataclasses.dataclass(frozen=True, eq=False)
class Reading:
    """The times and inputs of all the records, as one call reads them."""

    timelines: list[Timeline]
    intervals: Interval
    last: Moment


@dataclasses.dataclass(eq=False)
class Source:
    """Dates and labelled `inputs` as given. They are read once `time_unit` and the model are known.

    Attributes:
        cautions: What is doubtful in each record's `observations`.
    """

    times: list[Numbers]
    inputs: list[PyTree]
    cautions: list[tuple[str, ...]]
    _readings: dict[Hashable, Reading] = dataclasses.field(default_factory=dict)

    def read(self, unit: dates.TimeUnit | None, model: Model, names: np.ndarray | None) -> Reading:
        key = unit, model.layout, jax.config.jax_enable_x64  # pyright: ignore
        if key not in self._readings:
            with jax.ensure_compile_time_eval():
                units, readers = [unit] * len(self.times), readers_of(model, names)
                timelines = _with_inputs(_read_times(self.times, units), self.inputs, readers)
                timelines = [
                    dataclasses.replace(timeline, cautions=cautions + timeline.cautions)
                    for timeline, cautions in zip(timelines, self.cautions, strict=True)
                ]
                self._readings[key] = Reading(timelines, *_stacked_times(timelines))
        return self._readings[key]


def _read_times(times: list[Numbers], units: Sequence[dates.TimeUnit | None]) -> list[Timeline]:
    timelines = []
    for number, (own, unit) in enumerate(zip(times, units, strict=True)):
        with in_record(number):
            timelines.append(read_times(own, unit))
    return timelines


def _with_inputs(
    timelines: list[Timeline], inputs: list[PyTree], readers: Readers
) -> list[Timeline]:
    joined = []
    for number, (timeline, own) in enumerate(zip(timelines, inputs, strict=True)):
        with in_record(number):
            joined.append(with_inputs(timeline, jax.tree.map(_on_host, own), None, readers))
    return joined


class Records(Part):
    """Records of any lengths, in place of `times` and `observations`.

    `records[indices]` is a minibatch, with traced indices too. Each record keeps its number there,
    and so its random draws. It is a pytree, and minibatches of one size share a compiled program.

    Args:
        times: A list with each record's times, as numbers or dates.
        observations: A list with each record's values. All have the same columns.
        inputs: A list with each record's `inputs`.
        priors: A list with each record's prior, in place of the model's.

    Example:
        >>> records = jk.Records([[0.0, 0.5, 1.0], [0.0, 2.0]], [[0.9, np.nan, 1.1], [0.2, 0.4]])
        >>> model = jk.systems.ornstein_uhlenbeck(continuous=False)
        >>> runs = jk.assimilate(model, jk.EnKF(20), records, key=jax.random.key(0))
        >>> runs.log_likelihood.shape, runs[1].mean.shape
        ((2,), (2, 1))
    """

    _stack: Stack
    _names: np.ndarray | None = fixed_field(None)
    _longest: float | None = eqx.field(static=True, default=None)  # no gap is longer
    _prior_layout: Layout | None = None
    _source: Source | None = eqx.field(static=True, default=None, repr=False)

    def __init__(
        self,
        times: Sequence[Numbers],
        observations: Sequence[Numbers],
        inputs: Sequence[PyTree] | None = None,
        priors: Sequence[Prior] | None = None,
    ) -> None:
        times, units = _items("times", times), []
        if any(isinstance(own, Reports) for own in times):
            raise TypeError(
                "`Records` cannot hold `Reports`. Give lists of their `.times`, `.observations` "
                "and `.inputs`, which moves each report to its analysis time, or run each alone."
            )
        count = len(times)
        observations = _items("observations", observations, count)
        inputs = [None] * count if inputs is None else _items("inputs", inputs, count)
        for number, own in enumerate(times):
            with in_record(number):
                units.append("day" if _are_dated(own) else None)  # any unit shows their faults
        timelines = _read_times(times, units)
        records, self._names = _read_values(observations, timelines)
        timelines = _with_inputs(timelines, inputs, Readers(names=self._names))
        intervals, last = _stacked_times(timelines)
        cautions = [each.warnings for each in records]
        if any(cautions) or _has_labels(inputs) or any(x.labels is not None for x in timelines):
            self._source, intervals, last = Source(times, inputs, cautions), None, None
        else:
            self._longest = gap_bound(intervals.length)
        stacked = None
        if priors is not None:
            stacked, self._prior_layout = _stacked_priors(
                _items("priors", priors, count), timelines
            )
        lengths = np.array([each.axis.count for each in timelines], np.int32)
        self._stack = Stack(
            intervals, last, padded([each.values for each in records], np.nan),  # pyright: ignore
            lengths if np.ptp(lengths) else None, np.arange(count, dtype=np.int32), stacked,
        )  # fmt: skip

    def __len__(self) -> int:
        return len(self._stack.numbers)

    def __getitem__(self, indices: Numbers | slice) -> "Records":
        if is_traced(indices):
            chosen = jnp.atleast_1d(jnp.asarray(indices))
        else:
            chosen = indices if isinstance(indices, slice) else np.asarray(indices)
            chosen = np.atleast_1d(np.arange(len(self))[chosen] if np.size(chosen) else [])
        if chosen.ndim != 1 or not len(chosen) or chosen.dtype.kind not in "iu":
            raise IndexError("A minibatch of `Records` needs a vector of at least one index.")
        stack = taken(self._stack, chosen)
        if is_traced(chosen):  # JAX would take the nearest record, so this one breaks down instead
            is_outside = (chosen >= len(self)) | (chosen.astype(jnp.int32) < -len(self))
            stack = stack._replace(
                record=jnp.where(is_outside[:, None, None], np.inf, stack.record)
            )
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return construct_unchecked(Records, **fields | {"_stack": stack})

    def __array__(self, dtype: object = None, copy: object = None) -> NoReturn:
        raise TypeError(
            "`Records` take the place of `times` in `assimilate`, `smooth`, `tune`, `Objective` "
            "and `log_likelihood`. Here, pass one record."
        )

    def __repr__(self) -> str:
        return f"Records({len(self):,}, of up to {self._stack.record.shape[1]:,} rows)"
