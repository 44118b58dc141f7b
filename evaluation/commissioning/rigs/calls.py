"""Call a link, or a user's controller, so that a call that hangs cannot hold up the safe input."""

import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Any

from evaluation.commissioning.rigs.links.base import NO_ANSWER, POLL_INTERVAL, LinkError
from evaluation.commissioning.rigs.runtime.signals import Signals
from evaluation.commissioning.rigs.runtime.worker import Worker

# In seconds. A sound call that is under way when the run must end gets so long to finish.
GRACE_PERIOD = 0.1


class Caller:
    """Makes one call after another, in a worker thread or else in the caller's own.

    Attributes:
        running: The last call that was begun and then given up.
    """

    def __init__(self, signals: Signals, threaded: bool) -> None:
        self._signals, self._worker = signals, Worker() if threaded else None
        self.abandoned: Future[Any] | None = None

    @property
    def is_busy(self) -> bool:
        return bool(self.abandoned and not self.abandoned.done())

    def call(self, seconds: float, function: Callable[..., Any], *arguments: Any) -> Any:
        """The function's result; or `LinkError` after `seconds`, or soon after a signal.

        A call that has not begun by then is never made.
        """
        if self._worker is None:
            with self._signals.interruptible():
                return function(*arguments)
        return self._await_result(
            self._worker.submit(function, *arguments), seconds, ends_on_signal=True
        )

    def force_call(self, seconds: float, function: Callable[..., Any], *arguments: Any) -> Any:
        """Call a function despite any signal, and in a new thread if the last call still runs."""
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
        """Give the call that was given up so long to end."""
        if self.abandoned:
            wait([self.abandoned], max(seconds, 0.0))

    def close(self) -> None:
        if self._worker:
            self._worker.close()

    def _await_result(self, future: Future[Any], seconds: float, ends_on_signal: bool) -> Any:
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
