"""Checks that all dynamics share."""

import jax
import numpy as np

from ...base.checks import check_scalar, finite_shape
from ...base.parts import is_number_list, is_traced
from ...base.types import Numbers
from ...numerics.covariance import check_cov
from ...records.times import Interval


def check_step_length(name: str, length: float | None) -> None:
    if is_traced(length):
        raise TypeError(f"`{name}` must be a fixed number: it sets how many steps are taken.")
    if length is not None:
        check_scalar(name, length)


def check_step_count(name: str, length: float | None, intervals: Interval) -> None:
    if length is not None and (count := intervals.length.max() / length) >= 2**31 - 1:
        raise ValueError(
            f"`{name}` is {length:g}, so the longest gap in `times` would take {count:.3g} steps. "
            "Check that both are in the same unit."
        )


def check_unless_a_field(name: str, cov: Numbers) -> None:
    """An array may be a matrix or a field of variances, which only the `Model` can tell."""
    if callable(cov) or is_traced(cov):
        return
    if is_number_list(cov) and np.ndim(cov) == 2 and len(cov) == len(cov[0]):
        check_cov(name, cov, definite=False)
    elif jax.tree_util.all_leaves([cov]) and not hasattr(cov, "keys"):
        shape = np.shape(cov)
        is_matrix = len(shape) == 2 and shape[0] == shape[1] and (np.asarray(cov) < 0).any()
        if not shape or (is_matrix and finite_shape(name, cov)):
            check_cov(name, cov, definite=False)
        elif len(shape) == 1:  # NaN may mark cells that are no part of the state
            check_cov(name, np.nan_to_num(np.asarray(cov, float)), definite=False)
