"""LAPACK beside other threads. It is kept on one while it factors small matrices.

Its own threads spin on the cores that the other replicates need, and slow a run several times.
"""

import contextlib
import functools
import re
import threading
from collections.abc import Callable, Iterator

import jax
import threadpoolctl
from jax.stages import Compiled, Lowered

from ..base.threads import lapack_lock
from ..base.types import PyTree

_BATCHED_LAPACK = re.compile(r"@lapack_.*: \(tensor<((?:\d+x)+)\d+x\d+x[a-z]")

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


def calls_batched_lapack(lowered: Lowered) -> bool:
    """Whether two runs at once could deadlock.

    A batched LAPACK call waits on the thread pool that it runs in. In JAX 0.10.2, as many callers
    as cores then wait for ever. Calls on a single matrix do not wait.
    """
    batches = _BATCHED_LAPACK.findall(lowered.as_text())
    return any(set(batch[:-1].split("x")) != {"1"} for batch in batches)


def one_at_a_time(compiled: Compiled) -> Callable[..., PyTree]:
    """For a program that `calls_batched_lapack`: all such programs take turns."""

    def run(*arguments: PyTree) -> PyTree:
        with lapack_lock.get():
            return jax.block_until_ready(compiled(*arguments))

    return run
