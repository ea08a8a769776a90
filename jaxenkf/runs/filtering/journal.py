"""The checkpoint of a single run: files of finished rows, and one of the carry after them."""

import contextlib
import time
from pathlib import Path

import jax

from ...base.storage import TEMPORARY_SUFFIX, DamagedFileError, PathLike
from ...base.types import PyTree
from ...records.files.stored import read, write
from ...replicates.checkpoint import make_checkpoint_folder
from ...replicates.identity import Identity, require_same
from ...replicates.processes import on_host
from .pieces import Piece, joined

_ROWS, _CARRY = "checkpoint rows", "checkpoint carry"
_LEAST_WAIT = 1.0  # seconds between two saves
_WORK_PER_SAVE = 20  # times as long as the last save took


class Journal:
    """`like` is a piece with the structure of this run's, since only leaves are stored."""

    def __init__(self, folder: PathLike, identity: Identity, like: Piece) -> None:
        self.folder, self._identity, self._like = Path(folder), identity, like
        self._stops: list[int] = []
        self._unsaved: list[Piece] = []
        self._due = 0.0

    def _rows(self, start: int, stop: int) -> Path:
        return self.folder / f"rows-{start:010d}-{stop:010d}.npz"

    def _read(self, path: Path, kind: str, like: PyTree) -> tuple[PyTree, PyTree]:
        header, contents = read(path, kind)
        require_same(header["identity"], self._identity, self.folder)
        return header, jax.tree.structure(like).unflatten(contents["leaves"])

    def _write(self, path: Path, kind: str, tree: PyTree) -> None:
        header = {"identity": self._identity, "stops": self._stops}
        write(path, kind, {"leaves": list(map(on_host, jax.tree.leaves(tree)))}, header)

    def open(self) -> list[Piece]:
        """What was finished. If any of it is lost, the run starts again."""
        make_checkpoint_folder(self.folder, f".*.npz.*{TEMPORARY_SUFFIX}")
        with contextlib.suppress(FileNotFoundError, DamagedFileError):
            header, carry = self._read(self.folder / "carry.npz", _CARRY, self._like.carry)
            stops = header["stops"]
            paths = map(self._rows, [0, *stops], stops)
            kept = [self._read(path, _ROWS, self._like.kept)[1] for path in paths]
            self._stops = stops
            return [Piece(rows, carry, stop) for rows, stop in zip(kept, stops, strict=True)]
        return []

    def add(self, piece: Piece) -> None:
        """A breakdown is not kept: a simulator that failed may succeed the next time."""
        if not piece.carry.status.fault:
            self._unsaved = [*(each._replace(carry=None) for each in self._unsaved), piece]
            if time.monotonic() >= self._due or jax.process_count() > 1:  # all must agree
                self.save()

    def save(self) -> None:
        """The carry goes last, so that it never points to rows that are not there."""
        if not self._unsaved:
            return
        clock, piece = time.monotonic(), joined(self._unsaved)
        start, self._unsaved = max(self._stops, default=0), []
        self._stops = [*self._stops, piece.stop]
        self._write(self._rows(start, piece.stop), _ROWS, piece.kept)
        self._write(self.folder / "carry.npz", _CARRY, piece.carry)
        now = time.monotonic()
        self._due = now + max(_LEAST_WAIT, _WORK_PER_SAVE * (now - clock))
