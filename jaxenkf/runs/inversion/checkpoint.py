"""A folder that holds the last rounds of an inversion, each in a file that is enough to go on."""

import contextlib
import re
from pathlib import Path

import numpy as np

from ...base import storage
from ...replicates.checkpoint import make_checkpoint_folder
from ...replicates.identity.computation import Identity, require_same
from .rounds import Record, Score

_KIND = "inversion round"
_NAME = re.compile(r"round-(\d+)\.npz")
_KEPT = 2  # rounds, so that one is left if the last is damaged or had too many failures


class Rounds:
    def __init__(self, folder: storage.PathLike, identity: Identity) -> None:
        self.folder, self._identity = Path(folder), identity

    def _files(self) -> list[Path]:
        """The latest first."""
        names = filter(None, (_NAME.fullmatch(path.name) for path in self.folder.iterdir()))
        return [self.folder / name[0] for name in sorted(names, key=lambda name: -int(name[1]))]

    def latest(self, max_failed: int) -> Record | None:
        """A round with too many failures is run again, since their cause may have passed."""
        make_checkpoint_folder(self.folder, ".round-*")
        for path in self._files():
            try:
                header, arrays = storage.read(path, _KIND)
            except storage.DamagedFileError:
                continue
            require_same(header["identity"], self._identity, self.folder)
            history = Score(*(arrays[name] for name in Score._fields))
            if history.replaced[-1] <= max_failed:
                notes = tuple(header["notes"])
                return Record(arrays["ensemble"], arrays["predicted"], history, notes)
        return None

    def save(self, record: Record) -> None:
        header = {"identity": self._identity, "notes": record.notes}
        arrays = {"ensemble": record.ensemble, "predicted": record.predicted}
        arrays = {name: np.asarray(x) for name, x in (arrays | record.history._asdict()).items()}
        path = self.folder / f"round-{record.number:04d}.npz"
        storage.write_atomically(path, storage.to_bytes(_KIND, header, arrays))
        files = self._files()
        for old in files[files.index(path) + _KEPT :]:
            with contextlib.suppress(OSError):
                old.unlink()
