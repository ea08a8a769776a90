"""Run one function for many replicates, a chunk at a time."""

import collections
import contextlib
import dataclasses
import json
import threading
from collections.abc import Callable, Generator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..base import traces
from ..base.checks import check_count
from ..numerics.draws import Key, check_key, draws_from
from .blas import single_threaded_blas
from .blocks import Blocks
from .checkpoint import Checkpoint
from .compilation import Call, Traced, remembered, run_once, trace
from .footprint import check_memory
from .outcome import GROUPS, Outcome, Tally, from_arrays, sum_in_groups, to_arrays
from .processes import on_every_process
from .progress import progress_bar

Range = tuple[int, int]

_CHUNKS = 64  # enough for little to be lost to a kill, few enough for a small folder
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


def _replicate(function: Callable[..., Any], arguments: tuple, key: Key, index: Any) -> Any:
    return function(*arguments, draws_from(key).replicate(index), index)


def run_single(function: Callable[..., Any], arguments: tuple, key: Key) -> Any:
    """`function(*arguments, draws, None)`, with the draws of replicate 0."""
    check_key(key)
    return run_once(_single, function, arguments, key)


def _single(function: Callable[..., Any], arguments: tuple, key: Key) -> Any:
    return function(*arguments, draws_from(key).replicate(0), None)


def run_one_or_many(
    function: Callable[..., Outcome],
    arguments: tuple,
    key: Key,
    replicates: int | None,
    chunk_size: int | None,
    progress: bool | None,
) -> Any:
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
        return _run_from_host(Call(_replicate, (function, arguments, key)), batch)
    except KeyboardInterrupt:
        raise KeyboardInterrupt(
            f"Stopped. Finished chunks are in {batch.checkpoint.folder}: repeat the same call "
            "or command to resume."
            if batch.checkpoint
            else "Stopped. With `checkpoint=` or `--checkpoint`, a study can resume from there."
        ) from None


def _run_from_host(call: Call, batch: Batch) -> Outcome:
    # With the identity in the key, a function whose globals changed is compiled afresh.
    signature = call.signature(), batch.checkpoint and json.dumps(batch.checkpoint.identity)
    traced = remembered(("trace", signature), lambda: trace(call.recipe, call.arrays, np.uint32(0)))
    _check_results_fit(traced.shapes, batch.replicates)
    saved = on_every_process(
        lambda: {"ranges": batch.checkpoint.open() if batch.checkpoint else []}
    )
    most = min(batch.chunk_size or batch.replicates, batch.replicates)
    blocks = Blocks(call, traced, signature, most)
    size = batch.chunk_size or _chunk_size(traced, blocks, batch.replicates)
    # Processes may have different devices, so the first one's plan holds for all.
    plans = on_every_process(lambda: {"chunks": _plan(saved[0]["ranges"], batch.replicates, size)})
    chunks = [(int(start), int(stop)) for start, stop in plans[0]["chunks"]]
    with single_threaded_blas() if traced.footprint.factors else contextlib.nullcontext():
        return _gather(traced.shapes, blocks, chunks, batch)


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


def _plan(saved: list[Range], replicates: int, size: int) -> list[Range]:
    """Cover the replicates with saved ranges, and with new chunks between them."""
    chunks, position = [], 0
    for start, stop in [*saved, (replicates, replicates)]:
        if position <= start and stop <= replicates:
            chunks += [(first, min(first + size, start)) for first in range(position, start, size)]
            chunks += [(start, stop)] if start < stop else []
            position = stop
    return chunks


def _gather(shapes: Outcome, blocks: Blocks, chunks: list[Range], batch: Batch) -> Outcome:
    mine = chunks[jax.process_index() :: jax.process_count()]

    def work() -> dict[str, np.ndarray]:
        tally = Tally(shapes, 0, batch.replicates)
        with contextlib.closing(_run_chunks(shapes, blocks, mine, batch)) as outcomes:
            for chunk, outcome in zip(mine, outcomes, strict=True):
                tally.add(outcome, *chunk)
        return to_arrays(tally.outcome)

    total, *others = (from_arrays(shapes, arrays) for arrays in on_every_process(work))
    for other in others:  # each is zero where another process did the work
        total = Outcome(
            jax.tree.map(np.add, total.kept, other.kept),
            jax.tree.map(np.add, total.summed, other.summed),
            jax.tree.map(np.logaddexp, total.log_summed, other.log_summed),
        )
    return total


def _run_chunks(
    shapes: Outcome, blocks: Blocks, chunks: list[Range], batch: Batch
) -> Generator[Outcome]:
    """Yield outcomes in order, so that sums do not depend on which thread finishes first."""
    checkpoint, stopped, lock = batch.checkpoint, threading.Event(), threading.Lock()
    shown = batch.progress if jax.process_index() == 0 else False
    bar = progress_bar(sum(stop - start for start, stop in chunks), "replicates", shown)

    def advance(count: int) -> None:
        with lock:
            bar.update(count)

    def run(start: int, stop: int) -> Outcome:
        if checkpoint and (arrays := checkpoint.load(start, stop)):
            advance(stop - start)
            return from_arrays(shapes, arrays)
        tally = Tally(shapes, start, stop)
        for first in range(start, stop, blocks.size):
            if stopped.is_set():
                return tally.outcome  # nobody reads it, and it must not be saved
            blocks.add_to(tally, first, min(stop, first + blocks.size))
            advance(min(blocks.size, stop - first))
        if checkpoint:
            checkpoint.save(start, stop, to_arrays(tally.outcome))
        return tally.outcome

    pool = ThreadPoolExecutor(blocks.callers)
    pending: collections.deque[Future[Outcome]] = collections.deque()
    try:
        for chunk in chunks:
            pending.append(pool.submit(run, *chunk))
            if len(pending) > 2 * blocks.callers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        stopped.set()
        pool.shutdown(wait=False, cancel_futures=True)
        bar.close()
