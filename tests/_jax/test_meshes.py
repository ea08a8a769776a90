"""One run gives the same on a mesh and in each of JAX's contexts, and each device holds less."""

import json
import socket

import jax
import numpy as np
import pytest
from jax.sharding import AxisType

from jaxenkf.numerics.draws import draws_from

from ..execution import sharded
from ..support.common import KEY, close
from ..support.processes import finish, start

pytestmark = pytest.mark.portable


def _printed(*arguments, devices=4):
    return finish(start("-m", sharded.__name__, *arguments, JAX_NUM_CPU_DEVICES=str(devices)))[0]


@pytest.mark.parametrize(
    ("name", "size"), [("etkf", 2**13), pytest.param("letkf", 2**17, marks=pytest.mark.heavy)]
)
@pytest.mark.slow
def test_each_devices_share_falls_as_devices_are_added(name, size, monkeypatch):
    """The local solves take about 6 MB on each device, so the LETKF's state must dwarf that."""
    monkeypatch.setenv("STATE_SIZE", str(size))
    meshes = {"variables": 2}, {"variables": 4}, {"members": 2, "variables": 2}
    two, four, both = json.loads(_printed("shares", name, *map(json.dumps, meshes)))
    assert four < 0.75 * two < 0.75**2
    assert both < two


@pytest.mark.slow
def test_members_can_be_split():
    [share] = json.loads(_printed("shares", "classical", '{"members": 4}'))
    assert share < 0.75


@pytest.mark.slow
def test_members_that_are_sharded_stay_so():
    assert _printed("given_members", devices=2) == f"({sharded.MEMBERS}, {sharded.SIZE // 2})\n"


@pytest.mark.slow
def test_two_processes_share_one_run_and_refuse_different_replicates():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    processes = [start("-m", sharded.__name__, "two_processes", port, rank) for rank in (0, 1)]
    try:
        for process in processes:
            *_, shares, refusal = finish(process)[0].splitlines()
            assert json.loads(shares)[0] < 0.75
            assert refusal.startswith("Process 1 was given another computation than process 0")
    finally:
        for process in processes:
            process.kill()
            process.communicate()


@pytest.mark.slow
def test_disable_jit_set_mesh_and_shard_map_change_no_result():
    assert _printed("contexts") == "all agree\n"


@pytest.mark.parametrize("shape", [(3, 5), (4, 3), (1, 1)])
def test_draws_are_the_same_on_a_mesh(shape):
    def drawn():
        return np.asarray(jax.jit(lambda key: draws_from(key).normal(shape))(KEY))

    alone = drawn()
    with jax.set_mesh(jax.make_mesh((1,), ("variables",), (AxisType.Auto,))):
        close(drawn(), alone, rtol=1e-6)
