"""The checkpoint of an inversion: its last rounds, each in a file that is enough to go on."""

import contextlib
from collections.abc import Callable

import numpy as np

from ...base.storage import Arrays
from ...base.types import AnyArray
from ...replicates.checkpoint import Saved, Store
from .rounds import Record, Score

_KIND = "inversion round"
_KEPT = 2  # rounds, so that one is left if the last is damaged or had too many failures
_REDONE = 2  # members


class Rounds:
    """`predict` runs `forward` for some members."""

    def __init__(self, store: Store, predict: Callable[[np.ndarray], AnyArray]) -> None:
        self._store, self._predict = store, predict

    def latest(self, max_failed: int) -> Record | None:
        """A round with too many failures is run again, since their cause may have passed."""
        for (number,) in reversed(self._store.open("round")):
            if not (saved := self._store.read(f"round-{number:04d}", _KIND)):
                continue
            arrays = saved.contents
            history = Score(*(arrays[name] for name in Score._fields))
            if history.replaced[-1] <= max_failed:
                if not saved.is_certain:
                    self._confirm(saved)
                notes = tuple(saved.header["notes"])
                return Record(arrays["ensemble"], arrays["predicted"], history, notes)
        return None

    def _confirm(self, saved: Saved) -> None:
        ensemble, predicted = saved.contents["ensemble"], saved.contents["predicted"]
        chosen = np.argsort(-np.isfinite(predicted).sum(axis=1), kind="stable")[:_REDONE]
        old = predicted[chosen]

        def redo(factor: float) -> Arrays:
            new = np.asarray(self._predict(factor * ensemble[chosen]))
            failed = ~np.isfinite(new).any(axis=1, keepdims=True)  # perhaps only this time
            return {"predicted": new if failed.all() else np.where(failed, old, new)}

        self._store.confirm(saved, {"predicted": old}, redo, draws=False)

    def save(self, record: Record) -> None:
        arrays = {"ensemble": record.ensemble, "predicted": record.predicted}
        arrays = {name: np.asarray(x) for name, x in (arrays | record.history._asdict()).items()}
        self._store.write(f"round-{record.number:04d}", _KIND, arrays, {"notes": record.notes})
        with contextlib.suppress(OSError):
            (self._store.folder / f"round-{record.number - _KEPT:04d}.npz").unlink()
