"""Calls with a timeout, so that a driver that hangs cannot keep a live plant from being made safe.

`Rig` makes every call to its link (the plant's driver), and to a user's controller, through a
`Caller`. Python cannot kill a thread, so the call runs in a worker thread while the caller polls
its future. After the timeout, or soon after a signal such as Ctrl-C, the call is abandoned: it may
go on, but nobody waits for it. The shutdown can then write the fail-safe input from a new thread.

Without a worker, as in `record_log`, calls run in the caller's thread, and only a signal can
interrupt them.
"""

import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Any

from evaluation.commissioning.rigs.links.base import NO_ANSWER, LinkError
from evaluation.commissioning.rigs.runtime.signals import Signals
from evaluation.commissioning.rigs.runtime.worker import POLL_INTERVAL, Worker

# A call that is under way when the run must end gets this many seconds more, so that a healthy one
# can finish.
GRACE_PERIOD = 0.1


class Caller:
    """A runner of calls, one after another, that can abandon a call which hangs.

    Args:
        signals: Tells whether, and when, the process was asked to end.
        threaded: Whether calls run in a worker thread, and not in the caller's own.

    Attributes:
        abandoned: The future of the last call that was started and then abandoned, or None.
    """

    def __init__(self, signals: Signals, threaded: bool) -> None:
        self._signals, self._worker = signals, Worker() if threaded else None
        self.abandoned: Future[Any] | None = None

    @property
    def is_busy(self) -> bool:
        """Whether an abandoned call is still running."""
        return bool(self.abandoned and not self.abandoned.done())

    def call(self, seconds: float, function: Callable[..., Any], *arguments: Any) -> Any:
        """Call a function and return its result.

        Raises:
            LinkError: The worker has no result after `seconds`, or `GRACE_PERIOD` after a signal. A
                call that has not started by then is never made.
        """
        if self._worker is None:
            with self._signals.interruptible():
                return function(*arguments)
        return self._await_result(
            self._worker.submit(function, *arguments), seconds, ends_on_signal=True
        )

    def force_call(self, seconds: float, function: Callable[..., Any], *arguments: Any) -> Any:
        """Call a function during shutdown, and allow it `seconds` even after a signal.

        If an abandoned call still blocks the worker thread, a new thread replaces it.
        """
        if self._worker is None:
            with self._signals.interruptible(after=seconds):
                return function(*arguments)
        if self.is_busy:
            self._worker.close()
            self._worker, self.abandoned = Worker(), None
        return self._await_result(
            self._worker.submit(function, *arguments), seconds, ends_on_signal=False
        )

    def wait(self, seconds: float) -> None:
        """Wait up to `seconds` for the abandoned call, if there is one, to end."""
        if self.abandoned:
            wait([self.abandoned], max(seconds, 0.0))

    def close(self) -> None:
        if self._worker:
            self._worker.close()

    def _await_result(self, future: Future[Any], seconds: float, ends_on_signal: bool) -> Any:
        """Poll the future until it is done. If it is late, cancel it or note it as abandoned."""
        end = time.perf_counter() + seconds
        try:
            while not future.done() and (remaining := end - time.perf_counter()) > 0:
                if ends_on_signal and self._signals.seconds_since > GRACE_PERIOD:
                    break
                wait([future], min(remaining, POLL_INTERVAL))
        finally:
            if not (future.cancel() or future.done()):
                self.abandoned = future
        if future.cancelled() or not future.done():
            raise LinkError(NO_ANSWER)
        return future.result()
