"""A folder of finished chunks. Each file says what it belongs to, so none depends on another."""

import contextlib
import re
from pathlib import Path

from ..base import storage
from .identity import Identity, differences

_KIND = "checkpoint chunk"
_NAME = re.compile(r"chunk-(\d+)-(\d+)\.npz")


class Checkpoint:
    def __init__(self, folder: storage.PathLike, identity: Identity) -> None:
        self.folder = Path(folder)
        self.identity = identity

    def _path(self, start: int, stop: int) -> Path:
        return self.folder / f"chunk-{start:010d}-{stop:010d}.npz"

    def open(self) -> list[tuple[int, int]]:
        """The saved ranges of replicates, after checking that they are this computation's."""
        try:
            storage.make_writable_folder(self.folder)
        except OSError as error:
            raise OSError(
                error.errno,
                f"Cannot write to the `checkpoint` folder {self.folder}: {error.strerror}. "
                "Choose a writable folder.",
            ) from error
        names = filter(None, (_NAME.fullmatch(path.name) for path in self.folder.iterdir()))
        ranges = sorted((int(name[1]), int(name[2])) for name in names)
        for start, stop in ranges:
            self.load(start, stop, header_only=True)
        for leftover in self.folder.glob(f".chunk-*{storage.TEMPORARY_SUFFIX}"):
            with contextlib.suppress(OSError):
                leftover.unlink()
        return ranges

    def load(self, start: int, stop: int, *, header_only: bool = False) -> storage.Arrays | None:
        """A saved chunk, or `None` if it is absent or torn and must be computed."""
        try:
            header, arrays = storage.read(self._path(start, stop), _KIND, header_only=header_only)
        except (FileNotFoundError, storage.DamagedFileError):
            return None
        if found := differences(header["identity"], self.identity):
            raise ValueError(
                f"The `checkpoint` folder {self.folder} belongs to another computation: "
                f"{'; '.join(found)}. Restore those settings, or choose another folder."
            )
        return arrays if header["range"] == [start, stop] else None

    def save(self, start: int, stop: int, arrays: storage.Arrays) -> None:
        header = {"identity": self.identity, "range": [start, stop]}
        storage.write_atomically(self._path(start, stop), storage.to_bytes(_KIND, header, arrays))
