"""Cut replicates into chunks, run or load each, and put the outcomes together."""

import collections
import contextlib
import dataclasses
import threading
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple

import jax
import numpy as np

from ..base import storage
from ..base.types import AnyArray
from .blocks import Blocks
from .checkpoint import Chunks, Source
from .outcome import Outcome, Tally, completed, from_arrays, to_arrays
from .processes import on_every_process
from .progress import progress_bar

_SAME = 1e-3  # of a quantity's largest value; draws differ between CPUs by float32's rounding


class Chunk(NamedTuple):
    start: int
    stop: int
    source: int = Source.THIS


def plan(saved: Sequence[Sequence[int]], replicates: int, size: int) -> list[Chunk]:
    """Cover the replicates with saved chunks, and with new ones between them."""
    chunks, position = [], 0
    for chunk in [*map(Chunk._make, saved), Chunk(replicates, replicates)]:
        if position <= chunk.start and chunk.stop <= replicates:
            firsts = range(position, chunk.start, size)
            chunks += [Chunk(first, min(first + size, chunk.start)) for first in firsts]
            chunks += [chunk] if chunk.start < chunk.stop else []
            position = chunk.stop
    return chunks


@dataclasses.dataclass(frozen=True)
class Work:
    shapes: Outcome
    blocks: Blocks
    saved: Chunks | None
    progress: bool | None

    def check_foreign(self, chunks: list[Chunk]) -> storage.Arrays:
        """Other software's chunks are joined to ours only if we get the same for one of them.

        So none is extended where results have since been corrected. Alone, those of the first
        release are taken at their word.
        """
        sources = {chunk.source for chunk in chunks}
        for source in sources - {Source.THIS} if sources != {Source.FIRST_RELEASE} else ():
            theirs = [chunk for chunk in chunks if chunk.source == source]
            if self.saved and not self._is_reproduced(self.saved, theirs):
                raise ValueError(
                    f"The `checkpoint` folder {self.saved.folder} was written by another version, "
                    "and its replicates come out differently now: a result has been corrected "
                    "since, the code has changed, or chaos has amplified rounding. They cannot be "
                    "joined to new ones. Choose another folder."
                )
        return {}

    def _is_reproduced(self, saved: Chunks, chunks: list[Chunk]) -> bool:
        for chunk in chunks:
            if old := saved.load(chunk.start, chunk.stop):
                new = to_arrays(self._computed(chunk, lambda _: True))
                names = [name for name in new if name in old and name.startswith("kept")]
                return all(_agree(old[name], new[name]) for name in names or new.keys() & old)
        return True  # all are torn, and will be computed again

    def gather(self, chunks: list[Chunk]) -> Outcome:
        """Each process sends the others only its own replicates, and its sums."""
        shares = [chunks[rank :: jax.process_count()] for rank in range(jax.process_count())]

        def work() -> storage.Arrays:
            mine = shares[jax.process_index()]
            tally = Tally(self.shapes, 0, chunks[-1].stop)
            with contextlib.closing(self._outcomes(mine)) as outcomes:
                for chunk, outcome in zip(mine, outcomes, strict=True):
                    tally.add(outcome, chunk.start, chunk.stop)
            own = slice(None) if len(shares) == 1 else _replicates_of(mine)
            kept = jax.tree.map(lambda rows: rows[own], tally.outcome.kept)
            return to_arrays(tally.outcome._replace(kept=kept).with_sums(_own))

        parts = [from_arrays(self.shapes, arrays) for arrays in on_every_process(work)]
        return parts[0] if len(parts) == 1 else _joined(parts, shares)

    def _computed(self, chunk: Chunk, goes_on: Callable[[int], bool]) -> Outcome:
        """`goes_on` hears how many more replicates are done, and can leave the chunk unfinished."""
        tally, size = Tally(self.shapes, chunk.start, chunk.stop), self.blocks.size
        for first in range(chunk.start, chunk.stop, size):
            self.blocks.add_to(tally, first, min(chunk.stop, first + size))
            if not goes_on(min(size, chunk.stop - first)):
                break
        return tally.outcome

    def _outcomes(self, chunks: list[Chunk]) -> Generator[Outcome]:
        """In order, so that sums do not depend on which thread finishes first."""
        stopped, lock = threading.Event(), threading.Lock()
        shown = self.progress if jax.process_index() == 0 else False
        bar = progress_bar(sum(chunk.stop - chunk.start for chunk in chunks), "replicates", shown)

        def advance(count: int) -> bool:
            with lock:
                bar.update(count)
            return not stopped.is_set()

        def run(chunk: Chunk) -> Outcome:
            start, stop, _ = chunk
            if self.saved and (arrays := self.saved.load(start, stop)):
                advance(stop - start)
                return completed(self.shapes, arrays, stop - start)
            try:
                outcome = self._computed(chunk, advance)
            except BaseException:
                stopped.set()  # earlier chunks end unfinished, and then this is raised
                raise
            if self.saved and not stopped.is_set():
                self.saved.save(start, stop, to_arrays(outcome))
            return outcome

        pool = ThreadPoolExecutor(self.blocks.callers)
        pending: collections.deque[Future[Outcome]] = collections.deque()
        try:
            for chunk in chunks:
                pending.append(pool.submit(run, chunk))
                if len(pending) > 2 * self.blocks.callers:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            stopped.set()
            pool.shutdown(wait=False, cancel_futures=True)
            bar.close()


def _own(sums: AnyArray) -> np.ndarray:
    return np.require(sums, requirements=["C", "W"])


def _agree(old: np.ndarray, new: np.ndarray) -> bool:
    if old.shape != new.shape:
        return False
    old, new = 1.0 * old, 1.0 * new
    scale = np.where(np.isfinite(old), np.abs(old), 0).max(axis=0)
    return bool(np.isclose(old, new, 0, _SAME * scale, equal_nan=True).all())


def _replicates_of(chunks: list[Chunk]) -> np.ndarray:
    return np.concatenate([np.arange(0), *(np.arange(each.start, each.stop) for each in chunks)])


def _joined(parts: list[Outcome], shares: list[list[Chunk]]) -> Outcome:
    order = np.argsort(np.concatenate([_replicates_of(share) for share in shares]))
    kept, summed, log_summed = zip(*parts, strict=True)
    return Outcome(
        jax.tree.map(lambda *rows: np.concatenate(rows)[order], *kept),
        jax.tree.map(lambda *sums: np.sum(sums, axis=0), *summed),
        jax.tree.map(lambda *logs: np.logaddexp.reduce(logs, axis=0), *log_summed),
    )
