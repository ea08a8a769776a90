"""A breakdown names its time and its cause."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxenkf as jk

from ..support.common import KEY, identity, still
from ..support.mistakes import MODEL, RECORD, TIMES, run_with


def _late(t, value):
    return jnp.where(t > 0.4, jnp.nan, value)


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"dynamics": jk.SDE(_late)}, r"time 0.75 \(row 3\): the forecast.*substeps"),
        ({"dynamics": jk.SDE(still, lambda t: 0.4 - t)}, "time 0.75 .*dynamics' `cov`"),
        ({"observation": jk.Increments(_late, 1.0)}, "time 0.5 .*function `g`"),
        ({"observation": jk.Increments(identity, lambda t: 0.4 - t)}, "time 0.5 .*observation's"),
    ],
)
def test_a_breakdown_names_its_time_and_cause(parts, message):
    with pytest.raises(jk.BreakdownError, match=message):
        run_with(**parts)
    run = run_with(options={"throw": False}, **parts)
    assert not run.ok
    assert np.isfinite(run.mean[:2]).all()


def test_a_breakdown_is_not_silent_under_jit_or_in_a_simulation():
    model = dataclasses.replace(MODEL, dynamics=jk.SDE(_late))
    with pytest.raises(jk.BreakdownError, match=r"time 0\.75"):
        jk.simulate(model, TIMES, key=KEY)
    with pytest.raises(Exception, match="The run broke down: the forecast"):
        jax.jit(lambda record: run_with(record=record, dynamics=model.dynamics).mean)(
            RECORD
        ).tolist()


def _lost(t0, t1, x, key):
    return jnp.nan * x


@pytest.mark.parametrize(
    ("filter", "offered"), [(jk.EnKF(4), {"max_failed"}), (jk.IEnKS(4), set()), (None, set())]
)
@pytest.mark.slow_except("filter0")
def test_a_breakdown_offers_only_remedies_that_the_call_has(filter, offered):
    model = jk.Model(jk.Transition(_lost), jk.Samples(identity, 1.0), jk.Gaussian([0.0], 1.0))
    with pytest.raises(jk.BreakdownError, match="the forecast") as caught:  # noqa: PT012
        if filter is None:
            jk.simulate(model, [0, 1], key=KEY)
        jk.assimilate(model, filter, [0, 1], [0.0, 0.0], key=KEY)
    assert {x for x in ("RK4", "substeps", "max_failed") if x in str(caught.value)} == offered
