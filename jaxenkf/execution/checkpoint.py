"""The one store of finished work: chunks of replicates, rows of a run, rounds of an inversion.

Each file says which computation it belongs to. Where this very software wrote it, the traced
program and its numbers settle that. Across versions, and for simulators outside JAX, they cannot:
there the settings and the data must be the same, and a little of the stored work is done again.
"""

import contextlib
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from ..base import storage
from ..base.types import PyTree
from ..numerics.draws import FullPrecision, Key, check_key, key_words
from .callbacks import forget_failures
from .identity import (
    Identity,
    Probed,
    Verbatim,
    differences,
    refusal,
    released_differences,
    what_differs,
)

Redo = Callable[[float], storage.Arrays]
"""Does some stored work again, with its numbers multiplied by a factor."""

_SAME = 2e-5  # of a quantity's size
_SAME_DRAWS = 1e-3  # where other software drew the noise, in float32, and the filter amplified it
_NUDGE = 1 + 2.0**-21  # a few units in float32's last place
_RETRIES = 4
_SCATTER = 10  # times as far from a rerun as the furthest two reruns are from each other
_MAY_RISE = "filter.max_failed"


def key_in_words(key: Key) -> dict[str, PyTree]:
    check_key(key)
    precision = f"{jax.dtypes.canonicalize_dtype(float)}"
    precision += " with full-precision draws" * isinstance(key, FullPrecision)
    words = {"key": str(np.asarray(key_words(key)).tolist()), "precision": precision}
    return {name: Verbatim(text) for name, text in words.items()}


class Saved(NamedTuple):
    """A file's contents. Unless it `is_certain` to be this computation's, `confirm` it."""

    header: storage.Header
    contents: dict[str, PyTree]
    is_certain: bool


class Store:
    """The saved work of one computation.

    Args:
        calls_host: Whether Python runs inside the computation, so that no trace shows all of it.
        keeps_breakdowns: If not, `max_failed` had no part in what was saved, and may be raised.
    """

    def __init__(
        self,
        folder: storage.PathLike,
        identity: Identity,
        calls_host: bool,
        keeps_breakdowns: bool = True,
        probed: Callable[[], Probed] = dict,
    ) -> None:
        self.folder, self.calls_host = Path(folder), calls_host
        self._identity, self._probed = identity, probed
        self._keeps_breakdowns = keeps_breakdowns
        self._verdicts: dict[str, bool] = {}

    def open(self, prefix: str) -> list[tuple[int, ...]]:
        """The numbers in the names of the files `prefix-NUMBER-….npz`, in order."""
        try:
            storage.make_writable_folder(self.folder)
        except OSError as error:
            raise OSError(
                error.errno,
                f"Cannot write to the `checkpoint` folder {self.folder}: {error.strerror}. "
                "Choose a writable folder.",
            ) from error
        for leftover in self.folder.glob(f".*.npz.*{storage.TEMPORARY_SUFFIX}"):
            with contextlib.suppress(OSError):
                leftover.unlink()
        names = (re.fullmatch(rf"{prefix}-([\d-]+)\.npz", x.name) for x in self.folder.iterdir())
        return sorted(tuple(map(int, re.findall(r"\d+", name[1]))) for name in names if name)

    def read(
        self,
        name: str,
        kind: str,
        reader: Callable[[Path, str], tuple[storage.Header, dict[str, PyTree]]] = storage.read,
    ) -> Saved | None:
        """`None` if the file is absent or torn. One of another computation is refused."""
        try:
            header, contents = reader(self.folder / f"{name}.npz", kind)
        except (FileNotFoundError, storage.DamagedFileError):
            return None
        saved = header["identity"]
        if repr(saved) not in self._verdicts:  # once, since it may call the user's functions
            self._verdicts[repr(saved)] = self._is_certain(saved)
        return Saved(header, contents, self._verdicts[repr(saved)])

    def write(
        self,
        name: str,
        kind: str,
        contents: Mapping[str, PyTree],
        header: storage.Header,
        writer: Callable[..., None] | None = None,
    ) -> None:
        path, header = self.folder / f"{name}.npz", {"identity": self._identity, **header}
        if writer is not None:
            return writer(path, kind, contents, header)
        storage.write_atomically(path, storage.to_bytes(kind, header, contents))

    def _is_certain(self, saved: PyTree) -> bool:
        ours = self._identity
        if "made_by" not in saved:  # the first release stored the settings alone
            self._refuse(released_differences(saved, ours["settings"], self._probed()))
            return False
        theirs, settings = dict(saved["settings"]), ours["settings"]
        was, now = (_number(each.get(_MAY_RISE)) for each in (theirs, settings))
        has_risen = was < now and not self._keeps_breakdowns
        if has_risen:
            theirs[_MAY_RISE] = settings[_MAY_RISE]
        if saved["made_by"] == ours["made_by"] and not has_risen:
            # A simulator's digest changes with whatever it counts or caches, so it is left out.
            unseen = {"program": ours["program"], "functions": {}} if self.calls_host else {}
            self._refuse(what_differs(saved | unseen, ours))
            if not self.calls_host:
                return True
        call = differences(saved["call"], ours["call"]) if "call" in saved else []
        self._refuse(differences(theirs, settings) + call)
        return False

    def _refuse(self, found: list[str]) -> None:
        if found:
            raise refusal(self.folder, found)

    def confirm(self, saved: Saved, old: storage.Arrays, redo: Redo, draws: bool = True) -> None:
        """Refuse saved work that does not come out the same, unless no two runs of it do.

        A simulator may not repeat itself, and chaos amplifies rounding. Then the saved work must
        lie about as near to a rerun as reruns lie to each other. `draws` says if a rerun draws.
        """
        theirs, functions = saved.header["identity"], self._identity["functions"]
        is_foreign = theirs.get("made_by") != self._identity["made_by"]
        edited = [n for n, code in functions.items() if theirs.get("functions", {}).get(n) != code]
        retries = _RETRIES if self.calls_host else 0 if edited else 1
        tolerance, reruns = _SAME_DRAWS if draws and is_foreign else _SAME, []
        for retry in range(1 + retries):
            new = redo(_NUDGE if retry and not self.calls_host else 1.0)
            forget_failures()
            scatter = [gap for other in reruns if (gap := _distance(other, new)) < np.inf]
            if _distance(old, new) <= max(tolerance, _SCATTER * max(scatter, default=0)):
                return
            reruns.append(new)
        suspects = " or ".join(f"`{name}`" for name in edited or functions) or "the code"
        causes = f"{suspects} has changed, or something that it reads"
        if "call" not in theirs and "key" not in theirs.get("settings", theirs):
            causes += ", or `key`, `start` or `save` is another"
        if is_foreign:
            causes += ", or it was written by another version and a result has been corrected since"
        self._refuse([f"its work comes out differently now, so {causes}"])


def _number(described: str | None) -> float:
    return float(described or 0)


def _distance(old: storage.Arrays, new: storage.Arrays) -> float:
    """The largest difference of real numbers in the rows that both have, relative to their size."""
    gaps = [0.0]
    for name in (name for name in old.keys() & new.keys() if old[name].dtype.kind == "f"):
        count = min(len(old[name]), len(new[name]))
        before, after = old[name][:count], new[name][:count]
        known = np.isfinite(before)
        if before.shape != after.shape or not np.isfinite(after[known]).all():
            return np.inf
        if known.any():
            before, after = np.where(known, before, 0), np.where(known, after, 0)
            sizes = np.maximum(np.abs(before), np.abs(after)).max(axis=0)
            sizes = sizes + np.median(sizes)  # a variable may pass through zero
            gaps.append(np.max(np.abs(before - after) / np.where(sizes > 0, sizes, 1)))
    return max(gaps)
