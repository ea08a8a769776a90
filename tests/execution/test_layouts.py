"""However replicates are laid out, each is the single run, and no other is run."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy.sparse.linalg import gmres

import jaxenkf as jk
from jaxenkf._jax.lanes import unsupported_primitives
from jaxenkf.base.memory import group_limit
from jaxenkf.execution import replicates

from ..support import jobs
from ..support.common import KEY, close, identity
from ..support.processes import finish, start
from . import sharded

pytestmark = [pytest.mark.portable, pytest.mark.filterwarnings("ignore::jaxenkf.StudyWarning")]


def _halved(t0, t1, x, key):
    return lax.while_loop(lambda x: jnp.abs(x).max() > 0.5, lambda x: x / 2, x)


def _by_diffrax(t0, t1, x, key):
    term, control = diffrax.ODETerm(lambda t, x, _: -(x**3)), diffrax.PIDController(1e-6, 1e-6)
    heun = diffrax.Heun()
    return diffrax.diffeqsolve(term, heun, t0, t1, 0.1, x, stepsize_controller=control).ys[0]


STEPS = {
    "while_loop": _halved,
    "poisson": lambda t0, t1, x, key: x / 2 + jax.random.poisson(key, 3.0, x.shape),
    "gmres": lambda t0, t1, x, key: gmres(lambda v: 2 * v + x * (x @ v), x, tol=1e-12)[0],
    "diffrax": _by_diffrax,
}


@pytest.mark.parametrize(
    "step", [pytest.param("while_loop", marks=pytest.mark.tuned), "poisson", "gmres", "diffrax"]
)
@pytest.mark.slow_except("while_loop")
def test_a_replicate_of_a_model_with_a_loop_is_the_single_run(step):
    prior = jk.Gaussian(np.zeros(4), 4.0)
    model = jk.Model(jk.Transition(STEPS[step], 0.5), jk.Samples(identity, 1.0), prior)
    arguments = model, jk.EnKF(4, jk.DEnKF()), [0, 1, 2], np.ones((3, 4))
    many = jk.assimilate(*arguments, key=KEY, replicates=4)
    assert many.ok.all()
    close(many.mean[0], jk.assimilate(*arguments, key=KEY).mean, rtol=1e-5, atol=1e-5)


class _Traced(Exception):
    pass


def _twin(filter):
    return jk.twin_experiment(jk.systems.lorenz63(), filter, [0, 0.1, 0.2], replicates=2, key=KEY)


@pytest.mark.parametrize(
    "work",
    [
        lambda: jobs.study(jk.systems.bounded(), jk.classical(8), replicates=2),
        lambda: jobs.study(jk.systems.bounded(), jk.modified(8), replicates=2),
        lambda: jk.convergence_study(
            jk.systems.bounded(),
            jk.mixed(8),
            horizon=1.0,
            steps=[1 / 2, 1 / 4],
            reference_step=2**-12,
            replicates=2,
            key=KEY,
        ),
        lambda: _twin(jk.EnKF(10, jk.ETKF(), inflation=1.02)),
        lambda: _twin(jk.EnKF(10, jk.EAKF(), inflation=jk.RTPS(0.5))),
    ],
    ids=["classical", "modified", "fine reference", "etkf", "eakf"],
)
def test_our_own_kernels_stay_on_the_lanes(work, monkeypatch):
    def stop(call, traced, *_):
        raise _Traced(unsupported_primitives(traced.jaxpr), traced.footprint.tiny)

    monkeypatch.setattr(replicates, "Blocks", stop)
    with pytest.raises(_Traced) as found:
        work()
    assert found.value.args == (set(), True)


def test_a_callback_runs_only_for_the_replicates_that_were_asked_for(capsys):
    sharded.calls()
    assert capsys.readouterr().out == "6\n"


@pytest.mark.slow
def test_so_it_does_on_two_devices():
    assert finish(start("-m", sharded.__name__, "calls", JAX_NUM_CPU_DEVICES="2"))[0] == "6\n"


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        ("0::/", {"memory.max": 4096}),
        (
            "0::/slurm/job_7/step_0",
            {"slurm/job_7/memory.max": 4096, "slurm/job_7/step_0/memory.max": "max"},
        ),
        (
            "5:cpu,cpuacct:/other\n4:memory:/slurm/job_7\n0::/",
            {
                "memory/memory.limit_in_bytes": 2**62,
                "memory/slurm/job_7/memory.limit_in_bytes": 4096,
            },
        ),
    ],
    ids=["container", "job", "version-1"],
)
def test_the_memory_of_a_job_is_that_of_its_control_group(groups, files, tmp_path):
    assert group_limit(tmp_path) == np.inf
    contents = {f"sys/fs/cgroup/{name}": limit for name, limit in files.items()}
    for name, text in (contents | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert group_limit(tmp_path) == 4096
