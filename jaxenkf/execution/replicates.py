"""Run one function for many replicates, a chunk at a time."""

import contextlib
import dataclasses
import json
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from .._jax import traces
from .._jax.footprint import certain_work
from .._jax.paths import cores, default_device
from .._jax.threads import single_threaded_blas
from ..base.checks import check_count
from ..base.memory import check_memory
from ..base.types import Index, PyTree
from ..numerics.draws import Key, check_key, draws_from
from .blocks import GROUPS, Blocks, Outcome, sum_in_groups
from .calls import Call
from .checkpoint import Checkpoint, Store
from .chunks import Work, on_every_process, plan
from .compilation import Traced, cached, run_once, trace
from .identity import Identity, identity_of, what_differs

_CHUNKS = 64  # enough for little to be lost to a kill, few enough for a small folder
_WORK_PER_SECOND = 10**10  # array elements, on one core
_MOST_CHUNKS = 10**6
_SUMS_ON_DISK = 2**27  # bytes; each chunk has its own sums, so large ones call for fewer chunks
_MOST_WORK_PER_CHUNK = 2**37  # array elements: some tens of seconds on one core


@dataclasses.dataclass(frozen=True)
class Batch:
    """How many replicates to run, and how."""

    replicates: int
    chunk_size: int | None = None
    progress: bool | None = None
    checkpoint: Checkpoint | None = None

    def __post_init__(self) -> None:
        check_count("replicates", self.replicates)
        if self.chunk_size is not None:
            check_count("chunk_size", self.chunk_size)
        if self.replicates >= 2**31:
            raise ValueError("`replicates` cannot fit in memory: ask for fewer than 2**31.")
        if self.chunk_size and self.replicates > _MOST_CHUNKS * self.chunk_size:
            raise ValueError(
                f"A `chunk_size` of {self.chunk_size:,} cuts {self.replicates:,} replicates into "
                f"more than {_MOST_CHUNKS:,} chunks. Raise it, or leave it out."
            )


def _replicate(function: Callable[..., PyTree], arguments: tuple, key: Key, index: Index) -> PyTree:
    return function(*arguments, draws_from(key).replicate(index), index)


def run_single(function: Callable[..., PyTree], arguments: tuple, key: Key) -> PyTree:
    """`function(*arguments, draws, None)`, with the draws of replicate 0."""
    check_key(key)
    return run_once(_single, function, arguments, key)


def _single(function: Callable[..., PyTree], arguments: tuple, key: Key) -> PyTree:
    return function(*arguments, draws_from(key).replicate(0), None)


def run_one_or_many(
    function: Callable[..., Outcome],
    arguments: tuple,
    key: Key,
    replicates: int | None,
    chunk_size: int | None,
    progress: bool | None,
) -> PyTree:
    """What is kept of a single run, or of stacked replicates."""
    if replicates is not None:
        batch = Batch(replicates, chunk_size, progress)
        return run_replicates(function, arguments, key, batch).kept
    if chunk_size is not None or progress:
        raise ValueError(
            "`chunk_size` and `progress` apply to replicates. Pass `replicates`, or leave them out."
        )
    return run_single(function, arguments, key).kept


def _all_at_once(
    function: Callable[..., Outcome], arguments: tuple, key: Key, count: int
) -> Outcome:
    indices = jnp.arange(count, dtype=jnp.uint32)
    stacked = jax.vmap(lambda index: _replicate(function, arguments, key, index))(indices)
    return sum_in_groups(stacked, indices < count)


def run_replicates(
    function: Callable[..., Outcome], arguments: tuple, key: Key, batch: Batch
) -> Outcome:
    """Gather `function(*arguments, draws, index)` over the replicates, as NumPy arrays.

    Inside a JAX transformation there is no host to gather on, and they run as one `vmap`.
    """
    check_key(key)
    if traces.under_transformation():
        if batch.chunk_size or batch.progress or batch.checkpoint:
            raise ValueError(
                "`chunk_size`, `progress` and `checkpoint` need the host, so they cannot be used "
                "inside jit, vmap or grad. Leave them out, or make this call outside."
            )
        return run_once(_all_at_once, function, arguments, key, batch.replicates)
    try:
        with jax.disable_jit(False), jax.set_mesh(None):  # replicates have a mesh of their own
            return _run_from_host(Call(_replicate, (function, arguments, key)), batch)
    except KeyboardInterrupt:
        raise KeyboardInterrupt(
            f"Stopped. Finished chunks are in {batch.checkpoint.folder}: repeat the same call "
            "or command to resume."
            if batch.checkpoint
            else "Stopped. With `checkpoint=` or `--checkpoint`, a study can resume from there."
        ) from None


def expected_seconds(
    function: Callable[..., Outcome], arguments: tuple, key: Key, batch: Batch
) -> float:
    """A rough figure for a CPU, from the traced work. A run that cannot fit is refused."""
    traced = _traced(Call(_replicate, (function, arguments, key)), batch)
    check_memory(traced.footprint.working_bytes, "One replicate", default_device())
    work = batch.replicates * certain_work(traced.jaxpr)
    return work / (_WORK_PER_SECOND * cores() * jax.process_count())


def _traced(call: Call, batch: Batch) -> Traced:
    key, index = ("trace", call.signature()), np.uint32(0)
    traced = cached(key, lambda: trace(call.recipe, call.arrays, index))
    _check_results_fit(traced.shapes, batch.replicates)
    return traced


def _run_from_host(call: Call, batch: Batch) -> Outcome:
    traced, identity = _agreed(call, batch)
    store = None
    if batch.checkpoint and identity:
        store = Store(batch.checkpoint, identity, traced.footprint.calls_host)
    found = on_every_process(lambda: {"saved": np.array(store.open("chunk") if store else [], int)})
    most = min(batch.chunk_size or batch.replicates, batch.replicates)
    blocks = Blocks(call, traced, call.signature(), most)
    size = most if batch.chunk_size else _chunk_size(traced, blocks, batch.replicates)
    # Processes may have different devices, so the first one's plan holds for all.
    size = int(on_every_process(lambda: {"size": np.array(size)})[0]["size"])
    work = Work(traced.shapes, blocks, store, batch.progress)
    saved = found[0]["saved"].tolist()
    chunks = plan(saved, batch.replicates, size)
    with single_threaded_blas() if traced.footprint.may_factor else contextlib.nullcontext():
        on_every_process(lambda: work.resume(chunks, saved))
        return work.gather(chunks)


def _agreed(call: Call, batch: Batch) -> tuple[Traced, Identity | None]:
    """The program, and its identity if that is needed, once all processes are seen to share it."""
    found: list[PyTree] = []

    def read() -> dict[str, np.ndarray]:
        traced = _traced(call, batch)
        settings = batch.checkpoint.settings if batch.checkpoint else {}
        is_needed = batch.checkpoint or jax.process_count() > 1
        found.extend([traced, identity_of(traced, call.arrays, settings) if is_needed else None])
        return {"call": np.array(json.dumps([found[1], batch.replicates, bool(batch.checkpoint)]))}

    first, *others = (json.loads(str(each["call"])) for each in on_every_process(read))
    for rank, other in enumerate(others, 1):
        differing = ["`replicates` or `checkpoint` differs"] * (other[1:] != first[1:])
        if differing := differing + what_differs(first[0], other[0]):
            raise ValueError(
                f"Process {rank} was given another computation than process 0: "
                f"{'; '.join(differing)}. Make the same call, with the same `key`, in each."
            )
    return found[0], found[1]


def _check_results_fit(shapes: Outcome, replicates: int) -> None:
    kept = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(shapes.kept))
    check_memory(replicates * kept + 4 * _bytes_of_sums(shapes, replicates), "The results")


def _bytes_of_sums(shapes: Outcome, replicates: int) -> int:
    sums = jax.tree.leaves((shapes.summed, shapes.log_summed))
    return min(replicates, GROUPS) * sum(8 * x.size for x in sums)


def _chunk_size(traced: Traced, blocks: Blocks, replicates: int) -> int:
    chunks = np.clip(_SUMS_ON_DISK // (1 + _bytes_of_sums(traced.shapes, replicates)), 8, _CHUNKS)
    share = replicates // (max(int(chunks), 2 * blocks.callers) * jax.process_count())
    affordable = _MOST_WORK_PER_CHUNK // traced.footprint.work
    return blocks.size * max(1, min(share, affordable) // blocks.size)
