"""One large run on a mesh: its time as cores become devices, and each device's memory."""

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


def _times() -> list[list[str]]:
    jax.config.update("jax_num_cpu_devices", CORES)
    taper = jk.GaspariCohn(14.0, np.arange(SIZE), np.arange(0, SIZE, 2), SIZE)
    model, record = _model(np.zeros(SIZE), 2), np.zeros((len(TIMES), SIZE // 2))
    rows = []
    for filter in (jk.EnKF(MEMBERS, jk.ETKF()), jk.EnKF(MEMBERS, jk.ETKF(), localization=taper)):

        def run(filter: jk.EnKF = filter) -> jax.Array:
            return jk.assimilate(model, filter, TIMES, record, key=jax.random.key(0)).mean

        alone = timed(run, 2)
        with jax.set_mesh(_mesh(jax.device_count())):
            split = timed(run, 2)
        gap = np.abs(np.asarray(split.result) - np.asarray(alone.result)).max()
        each = (f"{1e3 * timing.seconds / len(TIMES):.0f}" for timing in (alone, split))
        ratio = f"{alone.seconds / split.seconds:.1f}×"
        rows.append([filter.name, str(jax.device_count()), *each, ratio, f"{gap:.0e}"])
    return rows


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
    header = ["filter", "devices", "ms a row on one", "on all", "ratio", "largest difference"]
    return [
        f"Lorenz-96 with {SIZE:,} variables, half of them observed, and {MEMBERS} members.",
        Table(header, in_fresh_process(_times)[0]),
        f"An ETKF on {HUGE:,} variables in float32, by XLA's analysis of the compiled program.",
        Table(["devices", "GB on each", "ensembles on all"], in_fresh_process(_memory)[0]),
    ]
