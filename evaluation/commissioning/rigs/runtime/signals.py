"""Deferred handling of Ctrl-C and other operating-system signals, until a live plant is safe.

By default such a signal would end the process with the actuators where they are. While a `Rig` is
open, the handlers of `Signals` only note the first signal. The sample loop polls for it, stops, and
writes the safe input. Closing a Windows console counts as SIGTERM.

A call that hangs in the main thread would never reach that poll. So a watchdog thread repeats the
signal, and after a grace period the handler raises `KeyboardInterrupt`, but only within a block
that is marked as `interruptible`.
"""

import _thread
import contextlib
import ctypes
import math
import queue
import signal
import sys
import threading
import time
from collections.abc import Iterator
from enum import IntEnum
from types import FrameType
from typing import Any, Self

# These signals ask the process to end. Ctrl-Z (SIGTSTP) is among them, since it would freeze the
# process with the actuators where they are.
_TERMINATING = ("SIGINT", "SIGTERM", "SIGQUIT", "SIGTSTP", "SIGBREAK", "SIGHUP")
# These signals kill a process too, unless the calling program has set a handler for them.
_FATAL_BY_DEFAULT = ("SIGUSR1", "SIGUSR2", "SIGALRM", "SIGXCPU")
# A call in the main thread may go on for this many seconds after a signal before it is interrupted.
_GRACE_PERIOD = 1.0


class _ConsoleEvent(IntEnum):
    """The codes of the Windows console events after which the process is ended."""

    CTRL_CLOSE_EVENT = 2
    CTRL_LOGOFF_EVENT = 5
    CTRL_SHUTDOWN_EVENT = 6


class Signals:
    """A context manager that defers termination signals, and notes the first one.

    Blocks may nest; only the outermost one installs and restores the handlers. Python allows that
    only in the main thread.

    Attributes:
        received: The first signal that arrived, or None.
    """

    def __init__(self) -> None:
        self.received: signal.Signals | None = None
        self._handlers, self._depth = dict[int, Any](), 0
        self._received_at = self._interrupts_from = math.inf
        self._exited = threading.Event()
        self._wake: queue.SimpleQueue[None] = queue.SimpleQueue()  # safe in a signal handler
        self._repeater = threading.Thread(target=self._repeat_signal, daemon=True)

    def __enter__(self) -> Self:
        self._depth += 1
        if self._depth > 1:
            return self
        if threading.current_thread() is threading.main_thread():
            self._handlers = {
                number: signal.signal(number, self._handle) for number in _signals_to_defer()
            }
        self._repeater.start()
        self._console_handler: Any = None
        if sys.platform == "win32":
            prototype = ctypes.WINFUNCTYPE(ctypes.c_int, ctypes.c_uint)
            self._console_handler = prototype(self._on_console_event)
            ctypes.windll.kernel32.SetConsoleCtrlHandler(self._console_handler, True)
        return self

    def __exit__(self, *_: object) -> None:
        self._depth -= 1
        if self._depth:
            return
        self._exited.set()
        self._wake.put(None)
        self._repeater.join()
        if sys.platform == "win32":
            ctypes.windll.kernel32.SetConsoleCtrlHandler(self._console_handler, False)
        for number, handler in self._handlers.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def ignore_afterwards(self) -> None:
        """Ignore the deferred signals after the block too, so that none changes the exit status."""
        self._handlers = dict.fromkeys(self._handlers, signal.SIG_IGN)

    @property
    def seconds_since(self) -> float:
        """The time since the first signal, in seconds; minus infinity if none has come."""
        return time.perf_counter() - self._received_at

    @property
    def stop_reason(self) -> str:
        """A sentence that names the signal received, or "" if none has come."""
        name = self.received and self.received.name
        return f"Stopped by {'Ctrl-C' if name == 'SIGINT' else name}." if name else ""

    @contextlib.contextmanager
    def interruptible(self, after: float = 0.0) -> Iterator[None]:
        """Let a signal raise `KeyboardInterrupt` in this block, in case the block hangs.

        That happens once the signal is `_GRACE_PERIOD` old and the block has run `after` seconds.
        """
        self._interrupts_from = time.perf_counter() + after
        try:
            yield
        finally:
            self._interrupts_from = math.inf

    def _handle(self, number: int, _: FrameType | None) -> None:
        self._receive(signal.Signals(number))
        if self.seconds_since >= _GRACE_PERIOD and time.perf_counter() >= self._interrupts_from:
            self._interrupts_from = math.inf
            raise KeyboardInterrupt

    def _receive(self, number: signal.Signals) -> None:
        if not self.received:
            self.received, self._received_at = number, time.perf_counter()
            self._wake.put(None)

    def _repeat_signal(self) -> None:
        """Repeat the signal periodically, since only its handler can interrupt the main thread."""
        self._wake.get()
        while (
            not self._exited.wait(_GRACE_PERIOD / 4) and (number := self.received) in self._handlers
        ):
            if hasattr(signal, "pthread_kill"):
                signal.pthread_kill(threading.main_thread().ident or 0, number)
            else:
                _thread.interrupt_main(signal.SIGINT)

    def _on_console_event(self, event: int) -> bool:
        """Treat a closing console as SIGTERM, and block until the context has been left.

        Windows calls this in a thread of its own, and ends the process when it returns.
        """
        if event not in list(_ConsoleEvent):
            return False  # Ctrl-C goes on to Python's own handler
        self._receive(signal.SIGTERM)
        self._exited.wait()
        return True


def _signals_to_defer() -> Iterator[signal.Signals]:
    """Yield the signals that would end or freeze this process. SIGHUP under nohup would not."""
    for number in signal.Signals:
        handler = signal.getsignal(number)
        is_under_nohup = number.name == "SIGHUP" and handler == signal.SIG_IGN
        is_fatal = number.name in _FATAL_BY_DEFAULT and handler == signal.SIG_DFL
        if is_fatal or (number.name in _TERMINATING and not is_under_nohup):
            yield number
