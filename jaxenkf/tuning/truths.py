"""The true states that a loss is scored against, as flat rows."""

import jax
import numpy as np
from jaxtyping import Float

from ..base.parts import is_traced
from ..base.types import AnyArray, State
from ..records.containers import Given, Labelled, opened
from ..records.observations import read_observations, shaped
from ..records.rows import TimeAxis
from ..runs.problem import Problem


def _check_times(truth: State, times: TimeAxis, axis: int) -> None:
    for leaf in jax.tree.leaves(opened(truth), is_leaf=lambda node: isinstance(node, Labelled)):
        labels = leaf.labels if isinstance(leaf, Labelled) else None
        match = labels and len(labels.dims) > axis and times.match("truth", labels, axis)
        if match and match.found.any() and not np.array_equal(match.rows, np.arange(times.count)):
            raise ValueError("The times of `truth` are not `times`. Line it up with .reindex.")


def read_truth(truth: State, problem: Problem) -> Float[AnyArray, "records rows d"]:
    layout, times, stacked = problem.setting.model.layout, problem.timeline.axis, problem.record
    assert stacked is not None
    flat, names, rows = None, None, len(problem.timeline.intervals.end)
    if layout.is_flat:
        given = truth.value if isinstance(truth, Given) else truth
        flat, names, _ = read_observations("truth", given, times)
    if flat is None or (names is not None and layout.names is not None):
        _check_times(truth, times, int(stacked.ndim == 3))
        flat = layout.flatten_stack(truth, "truth")
    flat = shaped("truth", flat, rows, layout.size)
    if flat.shape[:-2] != stacked.shape[:-2]:
        raise ValueError(
            f"`truth` has shape {flat.shape}, but there are "
            f"{len(stacked) if stacked.ndim == 3 else 1} records. Stack one truth for each, as "
            "the `observations` are stacked."
        )
    if not is_traced(flat) and np.isnan(flat).all(axis=(-2, -1)).any():
        raise ValueError("`truth` is all NaN for a record, so there is nothing to score.")
    return flat.reshape(-1, rows, layout.size)
