"""Share results among the processes of `jax.distributed`, without leaving any of them waiting."""

from collections.abc import Callable

import jax
import numpy as np
from jax.experimental.multihost_utils import process_allgather

from ..base import storage
from ..base.types import AnyArray


def _exchange(message: bytes) -> list[bytes]:
    # As bytes, since JAX would narrow float64 to its current precision.
    sizes = np.frombuffer(np.int64(len(message)).tobytes(), np.uint8)
    lengths = np.array(process_allgather(sizes)).view(np.int64).ravel()
    padded = np.frombuffer(message.ljust(int(lengths.max()), b"\0"), np.uint8)
    rows = np.asarray(process_allgather(padded))
    return [row[:length].tobytes() for row, length in zip(rows, lengths, strict=True)]


def on_every_process(work: Callable[[], storage.Arrays]) -> list[storage.Arrays]:
    """Each process's arrays, in order of rank. If `work` fails anywhere, it fails everywhere."""
    if jax.process_count() == 1:
        return [work()]
    try:
        arrays = work()
    except Exception as error:
        _exchange(storage.to_bytes("message", {"error": str(error)}, {}))
        raise
    received = [
        storage.read(message, "message")
        for message in _exchange(storage.to_bytes("message", {}, arrays))
    ]
    for rank, (header, _) in enumerate(received):
        if "error" in header:
            raise RuntimeError(f"Process {rank} failed: {header['error']}")
    return [arrays for _, arrays in received]


def on_host(array: AnyArray) -> np.ndarray:
    """A whole array. If other processes hold parts of it, each must make this call."""
    if isinstance(array, jax.Array) and not array.is_fully_addressable:
        return np.asarray(process_allgather(array, tiled=True))
    return np.asarray(array)
