"""A checkpoint of other code or other numbers is refused, and finding that out calls nothing."""

import json
import shutil

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxenkf as jk
from jaxenkf.base import storage
from jaxenkf.execution.blocks import Outcome
from jaxenkf.execution.identity import identify, what_differs
from jaxenkf.execution.options import Computation, RunOptions
from jaxenkf.execution.replicates import run_replicates

from ..support import jobs
from ..support.common import KEY, close, same_trees
from ..support.processes import ROOT

pytestmark = [pytest.mark.portable, pytest.mark.filterwarnings("ignore::jaxenkf.StudyWarning")]

SCALAR = jk.systems.ornstein_uhlenbeck()


def _subclass(share):
    class Gain(jk.DEnKF):
        def update(self, evidence, noise, taper):
            increment, misfit = super().update(evidence, noise, taper)
            return jk.Update(share * increment, misfit)

    class Drift(jk.Linear):
        def __call__(self, t, x):
            return share * super().__call__(t, x)

    dynamics = jk.SDE(Drift(SCALAR.dynamics.drift.matrix), 0.5)
    model = jk.Model(dynamics, SCALAR.observation, SCALAR.prior)
    return {"filter.analysis": {"filter": jk.EnKF(4, Gain())}, "dynamics.drift": {"model": model}}


@pytest.mark.parametrize("part", ["filter.analysis", "dynamics.drift"])
@pytest.mark.slow_except("analysis")
def test_an_edited_subclass_is_refused_and_a_redefined_one_is_not(part, tmp_path):
    first = jobs.study(replicates=32, checkpoint=tmp_path, **_subclass(0.5)[part])
    with pytest.raises(ValueError, match=f"{part}` is another function"):
        jobs.study(replicates=64, checkpoint=tmp_path, **_subclass(0.8)[part])
    longer = jobs.study(replicates=64, checkpoint=tmp_path, **_subclass(0.5)[part])
    close(longer.final[:32], first.final, rtol=0, atol=0)


def _on_the_host(function):
    return lambda x: jax.pure_callback(function, x, x)


def _identity(function, *arguments):
    return json.loads(json.dumps(identify(function, arguments or (np.ones(3, np.float32),), {})[0]))


def _checked(x):
    return eqx.error_if(x, x[0] < 0, "negative")


@pytest.mark.parametrize(
    "made_of",
    [
        lambda number: lambda x: jnp.clip(x, -50 * number, 50),
        lambda number: lambda x: x * np.full(3, number),
        lambda number: lambda x: jax.lax.fori_loop(0, 2, lambda _, x: x**number, x),
        lambda number: jax.jit(lambda x: jnp.roll(jax.nn.relu(_checked(x)), number)),
        lambda number: lambda x: jnp.einsum(["i->i", "i->"][number - 1], x),
        lambda number: _on_the_host(lambda x: number * x),
    ],
)
def test_any_number_in_a_program_is_part_of_its_identity(made_of):
    saved = _identity(made_of(1))
    assert what_differs(saved, _identity(made_of(1))) == []
    assert "its code" in what_differs(saved, _identity(made_of(2)))[0]


def test_so_is_every_argument_even_if_it_is_not_used():
    def first(x, inputs):
        return x

    saved, other = (_identity(first, 2.0, {"u": np.arange(9.0) * scale}) for scale in (1, 2))
    assert "its key, its data or its inputs" in what_differs(saved, other)[0]


def test_a_model_is_called_only_at_states_that_its_run_reaches(tmp_path):
    def step(t0, t1, x, key):
        return eqx.error_if(x, (x <= 0).any(), "The state must be positive.")

    observation, prior = jk.Samples(jk.systems.Identity(), 1.0), jk.Gaussian(50.0, 1.0)
    model = jk.Model(jk.Transition(step), observation, prior)
    options = {"replicates": 3, "key": KEY, "checkpoint": tmp_path}
    assert jk.twin_experiment(model, jk.classical(4), [0, 1], **options).ok.all()


def _edit(path, change):
    header, arrays = storage.read(path, "checkpoint chunk")
    change(header, arrays)
    storage.write_atomically(path, storage.to_bytes(header.pop("kind"), header, arrays))


def _normals(scale, draws, index):
    return Outcome(scale * draws.normal((2,)), index)


def test_another_versions_chunks_are_used_only_if_they_are_reproduced(tmp_path):
    def run(scale, replicates):
        options = RunOptions(KEY, replicates, checkpoint=tmp_path)
        return run_replicates(Computation(_normals, (scale,)), options)

    run(2.0, 1)
    [path] = tmp_path.iterdir()
    _edit(path, lambda header, _: header["identity"].update(made_by="older", program="older"))
    with pytest.raises(ValueError, match="written by another version"):
        run(3.0, 1)
    same_trees(run(2.0, 3), run_replicates(Computation(_normals, (2.0,)), RunOptions(KEY, 3)))


def test_a_released_checkpoint_opens_but_is_not_extended_if_it_was_wrong(tmp_path):
    folder = shutil.copytree(ROOT / "tests/data/format-1/checkpoint", tmp_path / "checkpoint")
    [path] = folder.iterdir()
    _edit(path, lambda _, arrays: arrays.update({"kept.final": 1.1 * arrays["kept.final"]}))
    opened = jobs.study(replicates=4, checkpoint=folder)
    close(opened.final, 1.1 * jobs.study(replicates=4).final, rtol=1e-3)
    with pytest.raises(ValueError, match="has been corrected"):
        jobs.study(replicates=6, checkpoint=folder)
    with pytest.raises(ValueError, match=r"`horizon` was 0\.5"):
        jobs.study(replicates=4, checkpoint=folder, horizon=1.0)
    assert list(folder.iterdir()) == [path]
