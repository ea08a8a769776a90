"""Inversions of a simulator that is costly, can fail, and can be stopped."""

import signal

import jax
import numpy as np
import pytest

import jaxenkf as jk

from ..support import simulators
from ..support.common import close
from ..support.processes import finish, start
from .problems import DATA, MATRIX, inverted


class Counted:
    """A line that fails where its intercept is above 1."""

    def __init__(self):
        self.seen = []

    def __call__(self, x):
        self.seen.append(x)
        return simulators.line(x)


@pytest.fixture
def simulator():
    COUNTED.seen.clear()
    return OUTSIDE


COUNTED = Counted()
OUTSIDE = jk.external(COUNTED)


def test_failed_members_are_counted_and_cost_no_further_run(simulator, capsys):
    fit = inverted(simulator, max_failed=10, progress=True)
    seen = np.reshape(COUNTED.seen, (5, 20, 2))
    assert len(np.unique(COUNTED.seen, axis=0)) == 100
    assert (fit.replaced == (seen[..., 0] > 1).sum(axis=1)).all()
    assert fit.replaced[0] > 0
    assert f"raised in {fit.replaced.sum()} calls" in fit.warnings[-1]
    assert "100/100" in capsys.readouterr().err
    same = inverted(lambda x: MATRIX @ x + 0 * jax.numpy.log(1 - x[0]), max_failed=10)
    close(fit.ensemble, same.ensemble)


def test_every_member_that_is_returned_has_been_run(simulator):
    fit = inverted(simulator, data=DATA + 0.6, max_failed=10)
    assert f"still failed for {fit.replaced[-1]} member" in fit.warnings[0]
    assert fit.ensemble[:, 0].max() <= 1
    close(fit.predicted, fit.ensemble @ MATRIX.T)


def test_too_many_failures_stop_it_with_the_simulators_exception(simulator):
    with pytest.raises(jk.BreakdownError, match=r"prior's.*`max_failed` is 0.*gave up") as raised:
        inverted(simulator)
    assert isinstance(raised.value.__cause__, ArithmeticError)
    assert len(COUNTED.seen) == 20


@pytest.mark.slow
def test_bounds_hold_for_every_run(simulator):
    fit = inverted(simulator, bounds=(None, [1, 0.7]))
    seen = np.reshape(COUNTED.seen, (5, 20, 2))
    assert seen.max(axis=(0, 1)).tolist() == [1, 0.7]
    assert (fit.clipped == (seen == [1, 0.7]).sum(axis=(1, 2))).all()
    assert fit.warnings == ()
    assert "on a bound for 2 parameters" in inverted(simulator, bounds=(None, [1, -9])).warnings[-1]


@pytest.mark.slow
def test_a_checkpoint_repeats_no_round_and_refuses_another_problem(simulator, tmp_path):
    options = {"max_failed": 10, "checkpoint": tmp_path}
    with pytest.raises(jk.BreakdownError):
        inverted(simulator, checkpoint=tmp_path)
    whole = inverted(simulator, **options)
    assert len(COUNTED.seen) == 100 + 2  # the prior's runs served, once two had been checked
    close(whole.ensemble, inverted(simulator, max_failed=12).ensemble)
    COUNTED.seen.clear()
    (tmp_path / "round-0004.npz").write_bytes(b"torn")
    for calls in (20 + 2, 20 + 4):
        again = inverted(simulator, **options)
        assert (again.ensemble == whole.ensemble).all()
        assert (again.misfit == whole.misfit).all()
        assert "gave up" in again.warnings[-1]
        assert len(COUNTED.seen) == calls
    for name, change in {
        "data": {"forward": simulator, "data": DATA + 1},
        "method": {"forward": simulator, "method": jk.ESMDA(5)},
        "forward": {"forward": jk.external(lambda x: 2 * simulators.line(x))},
    }.items():
        with pytest.raises(ValueError, match=f"`checkpoint`.*`{name}"):
            inverted(**change, **options)


KILLED = """
import os, sys, jax, numpy as np, jaxenkf as jk
from tests.inversion.problems import MATRIX, inverted
jax.config.update("jax_enable_x64", True)

def line(x):
    print("run", flush=True)
    if os.path.exists(os.environ["STOP_AT"]):
        os.kill(os.getpid(), 9)
    return MATRIX @ x

print(*inverted(jk.external(line), checkpoint=sys.argv[1]).mean)
"""


@pytest.mark.slow
def test_a_killed_inversion_goes_on_in_a_new_process(tmp_path):
    killed = start("-c", KILLED, tmp_path, STOP_AT=str(tmp_path / "round-0002.npz"))
    assert finish(killed, -signal.SIGKILL)[0].count("run") == 61
    out, _ = finish(start("-c", KILLED, tmp_path, STOP_AT=str(tmp_path / "never")))
    assert out.count("run") == 40 + 2
    close(np.array(out.split()[-2:], float), inverted().mean)
