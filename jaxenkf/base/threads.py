"""What keeps apart the calls that several of the user's threads make at once."""

import contextvars
import threading
from collections.abc import Callable
from typing import TypeVar

import jax

Value = TypeVar("Value")

caller = jax.make_user_context(0)
"""A number that no other thread's open call has. It is 0 unless calls overlap.

A callback may run on any thread, so only its program can tell it whom it serves. JAX and this
package keep a program for each number.
"""

_PROCESS_LOCK = threading.RLock()
lapack_lock = contextvars.ContextVar("lapack_lock", default=_PROCESS_LOCK)
"""Held by a program that would deadlock beside another of its kind."""


def with_lapack_lock(lock: "threading.RLock", work: Callable[[], Value]) -> Value:
    """For work that a program waits for while it holds the usual lock."""
    token = lapack_lock.set(lock)
    try:
        return work()
    finally:
        lapack_lock.reset(token)
