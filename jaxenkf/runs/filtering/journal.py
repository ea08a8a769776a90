"""The checkpoint of a single run: files of finished rows, and one of the carry after them."""

import time
from collections.abc import Callable

import jax
import numpy as np

from ...base.storage import Arrays, Header
from ...base.types import PyTree
from ...records.files import stored
from ...replicates.checkpoint import Saved, Store
from ...replicates.identity.computation import refusal
from ...replicates.processes import on_host
from ...replicates.watch import remembered_failures, restore_failures
from .keeping import Kept
from .pieces import Piece, joined

_ROWS, _CARRY = "checkpoint rows", "checkpoint carry"
_LEAST_WAIT = 1.0  # seconds between two saves
_WORK_PER_SAVE = 20  # times as long as the last save took


def _rows_name(start: int, stop: int) -> str:
    return f"rows-{start:010d}-{stop:010d}"


class Journal:
    """`like` is a piece with the structure of this run's, since only leaves are stored."""

    def __init__(self, store: Store, like: Piece) -> None:
        self._store, self._like = store, like
        self._stops: list[int] = []
        self._unsaved: list[Piece] = []
        self._failures: list[PyTree] = []
        self._due = 0.0

    def _unflatten(self, like: PyTree, saved: Saved) -> PyTree:
        structure, leaves = jax.tree.structure(like), saved.contents["leaves"]
        if structure.num_leaves != len(leaves):
            raise refusal(self._store.folder, ["it kept other results, as for another `save`"])
        return structure.unflatten(leaves)

    def _kept(self, saved: Saved) -> Kept:
        like, leaves = self._like.kept, saved.contents["leaves"]
        if len(leaves) == len(jax.tree.leaves(like)):
            return self._unflatten(like, saved)
        # Before `max_failed` was raised from 0, nothing was noted of failures.
        notes = {name: x for name, x in like.notes.items() if name not in ("failed", "replaced")}
        kept = self._unflatten(like._replace(notes=notes), saved)
        rows = len(kept.mean)
        none = {name: np.zeros((rows, *x.shape[1:]), x.dtype) for name, x in like.notes.items()}
        return kept._replace(notes=none | kept.notes)

    def open(self, redo: Callable[[int], Kept]) -> list[Piece]:
        """What was finished. If any of it is lost, the run starts again.

        `redo(count)` runs so many rows from the start.
        """
        self._store.open("rows")
        if not (last := self._store.read("carry", _CARRY, stored.read)):
            return []
        stops, parts = last.header["stops"], []
        carry = self._unflatten(self._like.carry, last)
        for start, stop in zip([0, *stops], stops, strict=False):
            if not (rows := self._store.read(_rows_name(start, stop), _ROWS, stored.read)):
                return []
            parts.append(Piece(self._kept(rows), carry, stop))
        if not last.is_certain:
            self._confirm(last, joined(parts).kept, redo)
        self._stops = stops
        restore_failures(last.header.get("failures", []))
        return parts

    def _confirm(self, last: Saved, old: Kept, redo: Callable[[int], Kept]) -> None:
        """Through the first forecast, and further where that is free or the key is in doubt."""
        counts = [2 if self._store.calls_host else 4]
        if "call" not in last.header["identity"]:
            # The first row shows the key even if the steps after it never repeat themselves.
            has_data = np.isfinite(old.diagnostics.innovation).any(axis=1)
            counts = [1, max(counts[0], 1 + int(np.argmax(has_data)))]

        def again(count: int) -> Arrays:
            new = redo(count)
            # A member that failed once need not fail again, and the rows then differ from there on.
            replaced = (x.notes.get("replaced", np.zeros(count))[:count] for x in (old, new))
            differs = np.flatnonzero(np.not_equal(*replaced))
            return _compared(new, int(differs[0]) if differs.size else count)

        for count in (min(each, len(old.mean)) for each in counts):
            self._store.confirm(last, _compared(old, count), lambda _, n=count: again(n))

    def add(self, piece: Piece) -> None:
        """A breakdown is not kept: a simulator that failed may succeed the next time."""
        if not piece.carry.status.fault:
            self._unsaved = [*(each._replace(carry=None) for each in self._unsaved), piece]
            self._failures = remembered_failures()
            if time.monotonic() >= self._due or jax.process_count() > 1:  # all must agree
                self.save()

    def _write(self, name: str, kind: str, tree: PyTree, header: Header) -> None:
        leaves = {"leaves": list(map(on_host, jax.tree.leaves(tree)))}
        self._store.write(name, kind, leaves, header, stored.write)

    def save(self) -> None:
        """The carry goes last, so that it never points to rows that are not there."""
        if not self._unsaved:
            return
        clock, piece = time.monotonic(), joined(self._unsaved)
        start, self._unsaved = max(self._stops, default=0), []
        self._stops = [*self._stops, piece.stop]
        self._write(_rows_name(start, piece.stop), _ROWS, piece.kept, {})
        header = {"stops": self._stops, "failures": self._failures}
        self._write("carry", _CARRY, piece.carry, header)
        now = time.monotonic()
        self._due = now + max(_LEAST_WAIT, _WORK_PER_SAVE * (now - clock))


def _compared(kept: Kept, count: int) -> Arrays:
    leaves = jax.tree.leaves(kept._replace(notes=None))
    return {str(place): on_host(rows)[:count] for place, rows in enumerate(leaves)}
