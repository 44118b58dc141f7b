"""Ctrl-C and its kin, held back until the rig can be left safe."""

import signal
import threading
import time
from types import FrameType
from typing import Any, Self

# Ctrl-Z would freeze the process with the actuators where they are.
_NAMES = ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGTSTP", "SIGBREAK")
# In seconds. Signals that come in a burst, as from a closing terminal, count as one.
_BURST = 1.0


class Signals:
    """While it is entered, a signal only sets `received`.

    A second one interrupts a call that hangs, unless `is_patient`.
    """

    def __init__(self) -> None:
        self.received: signal.Signals | None = None
        self.is_patient, self._handlers = False, dict[int, Any]()

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for number in (getattr(signal, name) for name in _NAMES if hasattr(signal, name)):
                under_nohup = number.name == "SIGHUP" and signal.getsignal(number) == signal.SIG_IGN
                if not under_nohup:
                    self._handlers[number] = signal.signal(number, self._note)
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._handlers.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def _note(self, number: int, _: FrameType | None) -> None:
        if not self.received:
            self.received, self._time = signal.Signals(number), time.monotonic()
        elif not self.is_patient and time.monotonic() > self._time + _BURST:
            raise KeyboardInterrupt
