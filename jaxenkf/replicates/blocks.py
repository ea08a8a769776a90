"""The compiled program that runs one block of replicates on every local device."""

import dataclasses
from collections.abc import Callable, Hashable

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, UInt32

from ..base import traces
from ..base.types import AnyArray, Index
from ..numerics.lanes.known import fits_lanes
from ..numerics.lanes.replay import replay
from .blas import calls_batched_lapack, one_at_a_time
from .calls import Call, default_device
from .compilation import Traced, compile_for_device, remembered
from .footprint import Device, Footprint, check_memory, cores, device_memory
from .outcome import Outcome, Tally, sum_in_groups

Indices = UInt32[Array, " block"]

_LANES = 32  # enough to fill SIMD registers, few enough to stay in cache
_WORK_PER_CALL = 2**25  # array elements; some milliseconds, against which a dispatch is free
_MOST_IN_SEQUENCE = 32
_MOST_ON_ACCELERATOR = 2**16
_SHARE_OF_MEMORY = 1 / 8


@dataclasses.dataclass(frozen=True)
class Layout:
    """How one device runs a block: in `"sequence"`, by plain `"vmap"`, or on `"lanes"`."""

    kind: str
    size: int

    @property
    def axis_of_sums(self) -> int:
        """Where the groups lie in what the device returns. Sums can be too large to transpose."""
        return -1 if self.kind == "lanes" else 0


def choose_layout(footprint: Footprint, platform: str, memory: float, most: int) -> Layout:
    """On a CPU the layout depends on the problem alone, never on `most`.

    Every chunk size then runs the same machine code, so even chaotic runs agree.
    """
    fitting = min(_MOST_ON_ACCELERATOR, max(1, memory * _SHARE_OF_MEMORY / footprint.working_bytes))
    if footprint.calls_host:  # Python is slow, and only a sequence can leave spare places empty
        return Layout("sequence", 1)
    if platform != "cpu":
        return Layout("vmap", min(int(fitting), most))
    if footprint.tiny and fitting >= _LANES:
        return Layout("lanes", _LANES)
    cheap = max(1, _WORK_PER_CALL // footprint.work)
    return Layout("sequence", int(min(fitting, cheap, _MOST_IN_SEQUENCE)))


def run_block(
    traced: Traced, layout: Layout, arrays: list[AnyArray], indices: Indices, stop: Index
) -> Outcome:
    """No replicate from `stop` on is run: its place stays empty, or repeats the last one."""

    def one(index: Index) -> list[Array]:
        return traces.as_function(traced.jaxpr)(*arrays, index)

    def if_wanted(index: Index) -> list[Array]:
        blank = [jnp.zeros_like(leaf) for leaf in jax.tree.leaves(traced.shapes)]
        return jax.lax.cond(index < stop, lambda: one(index), lambda: blank)

    if layout.kind == "sequence":
        leaves = jax.lax.map(if_wanted, indices)
    elif layout.kind == "lanes" and fits_lanes(traced.jaxpr):
        lanes = replay(traced.jaxpr, [*arrays, jnp.minimum(indices, stop - 1)], layout.size)
        leaves = [jnp.moveaxis(leaf, -1, 0) for leaf in lanes]
    else:
        leaves = jax.vmap(one)(jnp.minimum(indices, stop - 1))
    outcome = sum_in_groups(traced.unflatten(leaves), indices < stop)
    return outcome.with_sums(lambda sums: jnp.moveaxis(sums, 0, layout.axis_of_sums))


class Blocks:
    """Runs ranges of replicates, from up to `callers` threads at once."""

    def __init__(self, call: Call, traced: Traced, key: Hashable, most: int) -> None:
        device, footprint = default_device(), traced.footprint
        devices = jax.local_devices(backend=device.platform)
        check_memory(footprint.working_bytes, "One replicate", device)
        memory = device_memory(device)
        self.layout = choose_layout(footprint, device.platform, memory, -(-most // len(devices)))
        self._x64 = jax.dtypes.canonicalize_dtype(float) == np.float64
        self._compiled, self._mesh, alone = remembered(
            (key, self.layout), lambda: self._compile(call, traced, devices)
        )
        self._arrays = jax.device_put(call.arrays, NamedSharding(self._mesh, PartitionSpec()))
        self.size = self.layout.size * self._mesh.size
        fitting = memory / 2 / (footprint.working_bytes * self.size)
        self.callers = 1 if alone else max(1, int(min(cores() // self._mesh.size, fitting)))
        if device.platform != "cpu":
            self.callers = 2  # one block runs while the last is copied back

    def _compile(
        self, call: Call, traced: Traced, devices: list[Device]
    ) -> tuple[Callable[..., Outcome], Mesh, bool]:
        mesh = Mesh(np.array(devices), ("replicates",))
        whole, split = PartitionSpec(), PartitionSpec("replicates")

        def block(arrays: list[AnyArray], indices: Indices, stop: Index) -> Outcome:
            return run_block(traced, self.layout, arrays, indices, stop)

        sharded = (
            block
            if mesh.size == 1
            else jax.shard_map(
                block, mesh=mesh, in_specs=(whole, split, whole), out_specs=split, check_vma=False
            )
        )
        shardings = [NamedSharding(mesh, spec) for spec in (whole, split, whole)]
        arrays = jax.device_put(call.arrays, shardings[0])
        indices = np.zeros(self.layout.size * mesh.size, np.uint32)
        lowered = jax.jit(sharded, in_shardings=shardings).lower(arrays, indices, np.uint32(0))
        alone = calls_batched_lapack(lowered)
        if alone and mesh.size > 1:  # each CPU device is a caller too
            return self._compile(call, traced, devices[:1])
        compiled = compile_for_device(lowered, traced.footprint)
        return one_at_a_time(compiled) if alone else compiled, mesh, alone

    def add_to(self, tally: Tally, start: int, stop: int) -> None:
        """Run at most one block."""
        indices = np.arange(start, start + self.size, dtype=np.uint32)
        with jax.enable_x64(self._x64):  # the setting may be local to the caller's thread
            outcome = jax.tree.map(
                np.asarray, self._compiled(self._arrays, indices, np.uint32(stop))
            )
        for device, first in enumerate(range(start, stop, self.layout.size)):
            part = jax.tree.map(lambda x, n=device: np.split(x, self._mesh.size)[n], outcome)
            part = part.with_sums(lambda sums: np.moveaxis(sums, self.layout.axis_of_sums, 0))
            tally.add(part, first, min(stop, first + self.layout.size))
