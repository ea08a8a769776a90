"""Sums over replicates, against a loop, however the replicates are cut."""

import itertools

import jax
import numpy as np
import pytest

from jaxenkf.execution.blocks import GROUPS, Outcome, Tally

from ..support.common import close


def _in_groups(rows, combine):
    return np.array([combine.reduce(rows[n::GROUPS]) for n in range(min(GROUPS, len(rows)))])


@pytest.mark.parametrize("cuts", [(0, 5), (0, 32, 64, 70), (0, 7, 40, 41, 100), (9, 12, 80)])
def test_a_tally_adds_each_replicate_to_its_group_and_leaves_the_parts_alone(cuts):
    rows = np.random.default_rng(0).normal(size=(cuts[-1], 3))
    shape = jax.ShapeDtypeStruct((3,), float)
    tally, given = Tally(Outcome(shape, shape, shape), cuts[0], cuts[-1]), []
    for start, stop in itertools.pairwise(cuts):
        own = rows[start:stop]
        part = Outcome(own, _in_groups(own, np.add), _in_groups(own, np.logaddexp))
        given.append((part.summed, part.summed.copy()))
        tally.add(part, start, stop)
    rows = rows[cuts[0] :]
    close(tally.outcome.kept, rows)
    close(tally.outcome.summed, _in_groups(rows, np.add))
    close(tally.outcome.log_summed, _in_groups(rows, np.logaddexp))
    assert all(np.array_equal(*pair) for pair in given)
