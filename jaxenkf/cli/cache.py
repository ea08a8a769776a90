"""JAX's cache of compiled programs on disk, so that a command's second run compiles nothing."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

from ..base.storage import make_writable_folder

_FOLDER = "jax_compilation_cache_dir"
_EVERY_PROGRAM = {
    "jax_persistent_cache_min_compile_time_secs": 0,
    "jax_persistent_cache_min_entry_size_bytes": -1,
}


def _folder() -> str | None:
    """The one that JAX has been given, or else the user's own, if it can be written to."""
    if chosen := getattr(jax.config, _FOLDER):
        return chosen
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxenkf"
        folder.mkdir(0o700, parents=True, exist_ok=True)  # it holds machine code
        make_writable_folder(folder)
    except (OSError, RuntimeError):
        return None
    return str(folder)


@contextlib.contextmanager
def compilation_cache_on(is_on: bool) -> Iterator[None]:
    """JAX's settings are the process's, so they are put back afterwards."""
    wanted = {_FOLDER: _folder() if is_on else None, **_EVERY_PROGRAM}
    before = {name: getattr(jax.config, name) for name in wanted}
    try:
        _apply(wanted)
        yield
    finally:
        _apply(before)


def _apply(settings: dict[str, object]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()
