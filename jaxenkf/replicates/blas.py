"""Keep LAPACK on one thread while it factors small matrices.

Its own threads spin on the cores that the other replicates need, and slow a run several times.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator

import threadpoolctl

_lock = threading.Lock()
_restore = contextlib.ExitStack()
_holders = 0


@functools.cache
def _libraries() -> threadpoolctl.ThreadpoolController:
    import scipy.linalg  # noqa: F401  JAX calls SciPy's LAPACK, which must be loaded to be found

    return threadpoolctl.ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def single_threaded_blas() -> Iterator[None]:
    """The setting is the process's, so the last caller to leave puts it back."""
    global _holders
    with _lock:
        if _holders == 0:
            _restore.enter_context(_libraries().limit(limits=1))
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if _holders == 0:
                _restore.close()
