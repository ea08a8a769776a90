"""One large run: its time on one core, on all and on a mesh, and each device's memory."""

import functools
import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, Mesh

import jaxenkf as jk
from jaxenkf.base.results import Report, Table

from .measuring import CORES, in_fresh_process, timed

SIZE, MEMBERS, TIMES = 2**16, 32, 0.05 * np.arange(6)
HUGE, HUGE_STRIDE, HUGE_MESHES = 10**8, 1000, (1, 8, 32)


def _model(mean: jax.Array | np.ndarray, stride: int) -> jk.Model:
    def drift(t: jax.Array, x: jax.Array) -> jax.Array:
        return (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + 8

    observation = jk.Samples(lambda t, x: x[::stride], 1.0)
    return jk.Model(jk.SDE(drift, 0.1), observation, jk.Gaussian(mean, 1.0))


def _mesh(count: int) -> Mesh:
    return jax.make_mesh((count,), ("variables",), (AxisType.Auto,), devices=jax.devices()[:count])


def _runs(way: str) -> list[tuple[str, float, np.ndarray]]:
    """Each filter's name, its seconds for a row, and its means."""
    if way == "one core":
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    if way == "mesh":
        jax.config.update("jax_num_cpu_devices", CORES)
        jax.set_mesh(_mesh(jax.device_count()))
    taper = jk.GaspariCohn(14.0, np.arange(SIZE), np.arange(0, SIZE, 2), SIZE)
    model, record = _model(np.zeros(SIZE), 2), np.zeros((len(TIMES), SIZE // 2))
    found = []
    for filter in (jk.EnKF(MEMBERS, jk.ETKF()), jk.EnKF(MEMBERS, jk.ETKF(), localization=taper)):
        run = functools.partial(jk.assimilate, model, filter, TIMES, record, key=jax.random.key(0))
        seconds, _, result = timed(run)
        found.append((filter.name, seconds / len(TIMES), np.asarray(result.mean)))
    return found


def _times() -> Table:
    ways = ["one core"] * hasattr(os, "sched_setaffinity") + ["all cores", "mesh"]
    rows = []
    for runs in zip(*(in_fresh_process(_runs, way)[0] for way in ways), strict=True):
        names, seconds, means = zip(*runs, strict=True)
        gap = np.ptp(means, axis=0).max()
        rows.append([names[0], *(f"{1e3 * x:.0f}" for x in seconds), f"{gap:.0e}"])
    return Table(["filter", *(f"{way}, ms a row" for way in ways), "largest difference"], rows)


def _memory() -> list[list[str]]:
    """The programs are compiled for simulated devices, and not run."""
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", max(HUGE_MESHES))
    jax.config.update("jax_enable_x64", False)
    filter, rows = jk.EnKF(MEMBERS, jk.ETKF()), []

    def run(mean: jax.Array, record: jax.Array, key: jax.Array) -> jk.Run:
        model = _model(mean, HUGE_STRIDE)
        return jk.assimilate(model, filter, TIMES[:2], record, key=key, throw=False)

    shapes = (jax.ShapeDtypeStruct(x, np.float32) for x in ((HUGE,), (2, HUGE // HUGE_STRIDE)))
    mean, record = shapes
    for count in HUGE_MESHES:
        with jax.set_mesh(_mesh(count)):
            held = jax.jit(run).lower(mean, record, jax.random.key(0)).compile().memory_analysis()
        total = held.argument_size_in_bytes + held.output_size_in_bytes + held.temp_size_in_bytes
        rows.append(
            [str(count), f"{total / 1e9:.1f}", f"{total * count / (4 * MEMBERS * HUGE):.1f}"]
        )
    return rows


def run(folder: Path) -> Report:
    return [
        f"Lorenz-96 with {SIZE:,} variables, half of them observed, and {MEMBERS} members.",
        _times(),
        f"An ETKF on {HUGE:,} variables in float32, by XLA's analysis of the compiled program.",
        Table(["devices", "GB on each", "ensembles on all"], in_fresh_process(_memory)[0]),
    ]
