"""Carry an external simulator's exceptions out of the compiled program, to the calling thread.

A callback can return only arrays, and XLA turns its exception into text. So simulators report to
the open `CallbackMonitor`s, which raise in the caller's thread.
"""

import contextlib
import dataclasses
import itertools
import logging
import os
import signal
import socket
import threading
import time
import traceback
import weakref
from collections.abc import Callable, Iterator
from types import FrameType
from typing import NoReturn

import jax

from .._jax.internals import outside_traces
from ..base.errors import BreakdownError
from ..base.parts import Static, is_traced
from ..base.results import counted
from ..base.storage import Json
from ..base.types import PyTree
from .calls import caller

_QUIET = 0.25  # seconds with no call, after which a stopped run's other threads have ended


# Python handles a signal only in the main thread, once that returns from a compiled program. But it
# writes a byte to the "wakeup" descriptor at once, by which any thread can see Ctrl-C.


class Interrupts:
    """Detects Ctrl-C from its creation until `close`. A user's own signal handler is kept."""

    def __init__(self) -> None:
        self._heard = self._acted = False
        self._others = b""
        self._ends: tuple[socket.socket, socket.socket] | None = None
        self._lock = threading.Lock()
        in_main = threading.current_thread() is threading.main_thread()
        if in_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            self._ends = socket.socketpair()
            for end in self._ends:
                end.setblocking(False)
            self._before = signal.set_wakeup_fd(self._ends[1].fileno(), warn_on_full_buffer=False)
            signal.signal(signal.SIGINT, self._handle)

    def _handle(self, number: int, frame: FrameType | None) -> None:
        """If another thread is already ending the program, let that end in order, once."""
        is_late, self._acted = self._heard and not self._acted, True
        self._heard = True
        if not is_late:
            raise KeyboardInterrupt

    def heard(self) -> bool:
        with self._lock, contextlib.suppress(BlockingIOError):
            if self._ends is not None:
                numbers = self._ends[0].recv(256)
                self._others += numbers.replace(bytes([signal.SIGINT]), b"")
                self._heard |= signal.SIGINT in numbers
        return self._heard

    def close(self) -> None:
        if self._ends is None:
            return
        signal.set_wakeup_fd(self._before)
        self.heard()
        with self._lock:
            ends, self._ends = self._ends, None
        for end in ends:
            end.close()
        if self._others and self._before != -1:  # an event loop is waiting to hear of them
            with contextlib.suppress(OSError):
                os.write(self._before, self._others)
        signal.signal(signal.SIGINT, signal.default_int_handler)


_log = logging.getLogger("jaxenkf")


class Monitored:
    """A function that runs on the host, and reports to the calls that it serves."""

    name: str

    def __init__(self) -> None:
        _alive.add(self)


class Stopped(Exception):
    """Ends a compiled program. The `CallbackMonitor` holds the reason."""


@dataclasses.dataclass(frozen=True)
class Failures:
    """How often a simulator raised, and the last time that it did. Restored, it has no `error`."""

    name: str
    count: int
    last: str
    error: BaseException | None = None

    def sentence(self) -> str:
        return (
            f"The `external` function `{self.name}` raised in {counted(self.count, 'call')}. The "
            f"last was for {self.last}"
        )


def describe_failure(arguments: str, error: BaseException) -> str:
    text = "".join(traceback.format_exception_only(error)).strip()
    frames = traceback.extract_tb(error.__traceback__)
    is_own = frames and "jaxenkf" not in frames[-1].filename
    place = f" (line {frames[-1].lineno} of `{frames[-1].name}`)" if is_own else ""
    output = getattr(error, "stderr", None)  # a subprocess says why only there
    output = output.decode(errors="replace") if isinstance(output, bytes) else output
    said = f" It wrote: {output.strip()[-300:]}" if isinstance(output, str) and output else ""
    return f"{arguments}{place}: {text.rstrip('.'):.500}.{said}"


class CallbackMonitor:
    """What the simulators did during one public call."""

    def __init__(self, held: tuple[Monitored, ...] = ()) -> None:
        self.held = held
        self.thread, self.caller = threading.current_thread(), 0
        self.reason: BaseException | None = None
        self.failures: dict[Monitored | str, Failures] = {}  # by name, if restored and not held
        self.interrupts: Interrupts | None = None
        self.last_call: float | None = None
        self.after_run: Callable[[], object] = lambda: None  # moves a progress bar
        self._is_read = False

    def warnings(self, results: PyTree = None) -> tuple[str, ...]:
        """Wait for the results, and give a sentence for each simulator that raised on the way."""
        if self.interrupts is not None and not is_traced(results):
            jax.block_until_ready(results)
        self._is_read = True
        return tuple(failures.sentence() for failures in self.failures.values())

    def is_stopped(self) -> bool:
        if self.reason is None and self.interrupts is not None and self.interrupts.heard():
            self.reason = KeyboardInterrupt()
        return self.reason is not None

    def _add(self, simulator: Monitored | str, failures: Failures) -> None:
        with _lock:
            before = self.failures.pop(simulator, None) or self.failures.pop(failures.name, None)
            count = failures.count + (before.count if before else 0)
            if count > 0:
                self.failures[simulator] = dataclasses.replace(failures, count=count)

    def _explain(self, breakdown: BreakdownError) -> None:
        if self.failures and breakdown.__cause__ is None:
            breakdown.args = (" ".join([str(breakdown), *self.warnings()]),)
            breakdown.__cause__ = list(self.failures.values())[-1].error

    def _outlast_programs(self) -> None:
        """Wait for running programs, which would otherwise call the simulator after `close`."""
        self.last_call = self.last_call and time.monotonic()
        while self.last_call and time.monotonic() < self.last_call + _QUIET:
            time.sleep(_QUIET / 5)
        try:
            jax.effects_barrier()
        except jax.errors.JaxRuntimeError:
            for device in jax.local_devices():
                with outside_traces(), jax.default_device(device):
                    _supersede_error()

    def _close(self, error: BaseException | None) -> None:
        if isinstance(error, KeyboardInterrupt):
            self.reason = error
        if self.is_stopped():
            self._outlast_programs()
        elif isinstance(error, BreakdownError):
            self._explain(error)
        elif not self._is_read:
            for failures in self.failures.values():
                _show(failures)


@jax.jit
def _supersede_error() -> None:
    """JAX raises a device's last error again at exit, unless a program with an effect follows."""
    jax.debug.callback(lambda: None)


_alive: weakref.WeakSet[Monitored] = weakref.WeakSet()
_open: list[CallbackMonitor] = []
_lock = threading.Lock()


def _held_by(tree: PyTree) -> Iterator[Monitored]:
    for leaf in jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Static)):
        value = leaf.value if isinstance(leaf, Static) else leaf
        value = getattr(value, "func", value)  # through `functools.partial`
        if isinstance(value, Monitored):
            yield value


def is_external(tree: PyTree) -> bool:
    """Whether a function is `external`, or a model holds one. One inside a closure is not seen."""
    return bool(_alive) and any(True for _ in _held_by(tree))


def _enter(monitor: CallbackMonitor) -> None:
    """Open a monitor, with the `caller` number of the enclosing one or else the lowest free one."""
    with _lock:
        taken = {other.caller for other in list(_open)}
        free = next(number for number in itertools.count() if number not in taken)
        monitor.caller = next((outer.caller for outer in _of_this_thread()), free)
        _open.append(monitor)


@contextlib.contextmanager
def monitoring(tree: PyTree) -> Iterator[CallbackMonitor]:
    """Put this around a public call, from before its program runs until its result is built.

    Ctrl-C, a wrong shape and a lost executor leave it as themselves. A `BreakdownError` gains the
    simulator's exception. Exceptions that `CallbackMonitor.warnings` was not asked for are logged.
    """
    if not _alive:
        yield CallbackMonitor()
        return
    monitor = CallbackMonitor(tuple(_held_by(tree)))
    with contextlib.closing(Interrupts()) as monitor.interrupts:
        _enter(monitor)
        try:
            with caller(monitor.caller):
                yield monitor
        except BaseException as error:
            monitor._close(error)
            if monitor.reason is None or monitor.reason is error:
                raise
        else:
            monitor._close(None)
        finally:
            _open.remove(monitor)
    if monitor.reason is not None:
        try:
            raise monitor.reason
        finally:
            monitor.reason.__context__ = None  # XLA's error, which only says that it was stopped


def _of_this_thread() -> list[CallbackMonitor]:
    """The monitors of the present call, from the outermost to the innermost."""
    return [monitor for monitor in list(_open) if monitor.thread is threading.current_thread()]


def remembered_failures() -> list[Json]:
    """What the innermost monitor of the present call has seen so far, for a checkpoint."""
    with _lock:
        return [
            [monitor.held.index(key) if key in monitor.held else None, x.name, x.count, x.last]
            for monitor in _of_this_thread()[-1:]
            for key, x in monitor.failures.items()
        ]


def forget_failures() -> None:
    """Empty the innermost monitor, and take what it had seen from the counts of those around it."""
    *outer, inner = _of_this_thread() or [CallbackMonitor()]
    for key, seen in inner.failures.items():
        for monitor in outer:
            monitor._add(key, dataclasses.replace(seen, count=-seen.count))
    inner.failures = {}


def restore_failures(saved: list[Json]) -> None:
    """Add what `remembered_failures` gave to the present call, as if it had just happened."""
    monitors = _of_this_thread()
    held = dict(enumerate(monitors[-1].held)) if monitors else {}
    for monitor in monitors:
        for place, name, count, last in saved:
            monitor._add(held.get(place) or str(name), Failures(name, count, last))


class Subscribers:
    """The monitors that one batch of calls reports to: those of its program's `caller`."""

    def __init__(self, simulator: Monitored, caller: int) -> None:
        self._simulator, self._all = simulator, list(_open)
        own = [monitor for monitor in self._all if monitor.caller == caller]
        self._monitors = [monitor for monitor in own if simulator in monitor.held] or own

    def check(self) -> None:
        """Raise if the run has been stopped."""
        if threading.current_thread() is not threading.main_thread():
            for monitor in self._monitors:
                monitor.last_call = time.monotonic()
        # Only the outermost monitor of the main thread listens, and Ctrl-C is for all.
        if any(monitor.interrupts and monitor.interrupts.heard() for monitor in self._all):
            self.stop(KeyboardInterrupt())
        if any(monitor.reason is not None for monitor in self._monitors):
            raise Stopped

    def stop(self, reason: BaseException) -> NoReturn:
        """End the program, so that no spoiled result is kept or written to a checkpoint."""
        if not self._monitors:
            raise reason
        for monitor in self._monitors:
            monitor.reason = monitor.reason or reason
        raise Stopped

    def count_run(self) -> None:
        for monitor in self._monitors:
            monitor.after_run()

    def record(self, failures: Failures) -> None:
        if not self._monitors:  # inside the user's own `jit`, where no call of ours is left
            _show(failures)
        for monitor in self._monitors:
            monitor._add(self._simulator, failures)


def _show(failures: Failures) -> None:
    _log.warning("%s", failures.sentence(), exc_info=failures.error)


def _is_news(record: logging.LogRecord) -> bool:
    """JAX logs every exception that leaves a callback, and a monitor is about to raise these."""
    error = record.exc_info[1] if record.exc_info else None
    return not (isinstance(error, Stopped) or (isinstance(error, KeyboardInterrupt) and _open))


logging.getLogger(jax.pure_callback.__module__).addFilter(_is_news)
