"""Let any thread see Ctrl-C.

Python acts on a signal in the main thread, and only once that is back from a compiled program.
But the moment that one arrives, it writes a byte to the "wakeup" descriptor.
"""

import contextlib
import os
import signal
import socket
import threading
from types import FrameType


class Interrupts:
    """Listens from its creation until `close`. A program with a handler of its own keeps it."""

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
