"""A single-thread executor for calls that may be slow or hang while a live plant is driven.

Calls to the plant's link, disk syncs, printing and the step test's model fits each run on a
`Worker`, so that the sample loop keeps its timing. A worker is a first-in, first-out queue served
by one daemon thread. Unlike the threads of `ThreadPoolExecutor`, which Python joins at exit, a
worker that hangs cannot keep the process alive.
"""

import queue
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

# A wait checks at this interval, in seconds, whether it should end early.
POLL_INTERVAL = 0.01


class Worker:
    """A daemon thread that makes the submitted calls one after another."""

    def __init__(self) -> None:
        self._calls: queue.SimpleQueue[Any] = queue.SimpleQueue()
        threading.Thread(target=self._work, daemon=True).start()

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        """Queue a call, and return the future of its result or exception."""
        future: Future[Any] = Future()
        self._calls.put((future, function, arguments))
        return future

    def close(self) -> None:
        """Let the thread end after the calls that are queued, without waiting for it."""
        self._calls.put(None)

    def _work(self) -> None:
        for future, function, arguments in iter(self._calls.get, None):
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(function(*arguments))
                except BaseException as error:
                    future.set_exception(error)
