"""Keep LAPACK on one thread while it factors small matrices.

Its own threads spin on the cores that the other replicates need, and slow a run several times.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator

import threadpoolctl

_lock = threading.Lock()
_threads: list[int] = []
_holders = 0


@functools.cache
def _libraries() -> list[threadpoolctl.LibController]:
    import scipy.linalg  # noqa: F401  JAX calls SciPy's LAPACK, which must be loaded to be found

    return threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers


def _set_threads(counts: list[int]) -> None:
    for library, count in zip(_libraries(), counts, strict=True):
        library.set_num_threads(count)


@contextlib.contextmanager
def single_threaded_blas() -> Iterator[None]:
    """The setting is the process's, so the last caller to leave puts it back."""
    global _holders
    with _lock:
        if _holders == 0:
            _threads[:] = [library.num_threads or 1 for library in _libraries()]
            _set_threads([1] * len(_threads))
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if _holders == 0:
                _set_threads(_threads)
