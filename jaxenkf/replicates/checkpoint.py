"""A folder of finished chunks. Each file says what it belongs to, so none depends on another."""

import contextlib
import dataclasses
import enum
import re
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np

from ..base import storage
from ..base.traces import under_transformation
from ..base.types import PyTree
from ..numerics.draws import FullPrecision, Key, check_key, key_words
from .identity.computation import Identity, Verbatim, refusal, require_same
from .identity.probes import Probed, released_differences
from .identity.settings import differences

_KIND = "checkpoint chunk"
_NAME = re.compile(r"chunk-(\d+)-(\d+)\.npz")


class Source(enum.IntEnum):
    """Who computed a chunk. Only for this software does an identity settle what it holds."""

    THIS = 0
    OTHER_VERSION = 1
    FIRST_RELEASE = 2


@dataclasses.dataclass(frozen=True)
class Checkpoint:
    """A folder that a user has named, with the `settings` that can put a name to a difference."""

    folder: storage.PathLike
    settings: dict[str, PyTree] = dataclasses.field(default_factory=dict)
    probed: Callable[[], Probed] = dict


def open_checkpoint(
    folder: storage.PathLike | None, study: str, key: Key, **settings: PyTree
) -> Checkpoint | None:
    """What `Batch` takes. `study` says what kind of computation it is."""
    if folder is None:
        return None
    if under_transformation():
        return Checkpoint(folder)  # the runner refuses it, and says why
    check_key(key)
    precision = f"{jax.dtypes.canonicalize_dtype(float)}"
    words = {
        "study": study,
        "key": str(np.asarray(key_words(key)).tolist()),
        "precision": precision + " with full-precision draws" * isinstance(key, FullPrecision),
    }
    return Checkpoint(folder, {name: Verbatim(text) for name, text in words.items()} | settings)


def make_checkpoint_folder(folder: Path, leftovers: str) -> None:
    """See that it can be written to, and clear away the half-written files that match a pattern."""
    try:
        storage.make_writable_folder(folder)
    except OSError as error:
        raise OSError(
            error.errno,
            f"Cannot write to the `checkpoint` folder {folder}: {error.strerror}. "
            "Choose a writable folder.",
        ) from error
    for leftover in folder.glob(leftovers):
        if leftover.name.endswith(storage.TEMPORARY_SUFFIX):
            with contextlib.suppress(OSError):
                leftover.unlink()


class Chunks:
    """The saved work of one computation."""

    def __init__(self, checkpoint: Checkpoint, identity: Identity) -> None:
        self.folder, self._probed, self._identity = checkpoint.folder, checkpoint.probed, identity
        self._passed: set[str] = set()

    def _path(self, start: int, stop: int) -> Path:
        return Path(self.folder, f"chunk-{start:010d}-{stop:010d}.npz")

    def open(self) -> list[tuple[int, int, Source]]:
        """The saved ranges of replicates, after checking that they are this computation's."""
        folder = Path(self.folder)
        make_checkpoint_folder(folder, ".chunk-*")
        names = filter(None, (_NAME.fullmatch(path.name) for path in folder.iterdir()))
        ranges = sorted((int(name[1]), int(name[2])) for name in names)
        return [(*each, self._read(*each, header_only=True)[0]) for each in ranges]

    def load(self, start: int, stop: int) -> storage.Arrays | None:
        """A saved chunk, or `None` if it is absent or torn and must be computed."""
        return self._read(start, stop)[1]

    def _read(
        self, start: int, stop: int, header_only: bool = False
    ) -> tuple[Source, storage.Arrays | None]:
        try:
            header, arrays = storage.read(self._path(start, stop), _KIND, header_only=header_only)
        except (FileNotFoundError, storage.DamagedFileError):
            return Source.THIS, None
        return self._checked(header["identity"]), arrays if header["range"] == [
            start,
            stop,
        ] else None

    def _checked(self, saved: PyTree) -> Source:
        ours = self._identity
        if saved.get("made_by") == ours["made_by"]:
            require_same(saved, ours, self.folder)
            return Source.THIS
        if repr(saved) not in self._passed:  # once, since it may call the user's functions
            if "made_by" in saved:
                found = differences(saved["settings"], ours["settings"])
            else:
                found = released_differences(saved, ours["settings"], self._probed())
            if found:
                raise refusal(self.folder, found)
            self._passed.add(repr(saved))
        return Source.OTHER_VERSION if "made_by" in saved else Source.FIRST_RELEASE

    def save(self, start: int, stop: int, arrays: storage.Arrays) -> None:
        header = {"identity": self._identity, "range": [start, stop]}
        storage.write_atomically(self._path(start, stop), storage.to_bytes(_KIND, header, arrays))
