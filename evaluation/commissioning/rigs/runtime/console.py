"""Standard output and error that can neither fail nor block while a live plant is driven.

A `print` in a user's driver must not break its write to the plant because a pipe was closed or a
terminal stalls. The commands `record` and `run`, and every shutdown, therefore replace `sys.stdout`
and `sys.stderr` by proxies. Those put the text in a bounded queue, which a background thread writes
out. A stream that fails is redirected to the null device.
"""

import contextlib
import os
import select
import signal
import sys
from collections.abc import Iterator
from typing import Any, TextIO

from evaluation.commissioning.rigs.runtime.worker import Worker

# Once this many characters wait for a stalled reader, further text is dropped to bound the memory.
_MAX_BACKLOG = 1_000_000


@contextlib.contextmanager
def nonblocking_output() -> Iterator[None]:
    """Route all printing through a background thread, for the length of the block.

    Leaving the block waits until the queued text is written. A nested block shares the outer
    thread.
    """
    _discard_closed_pipes()
    if isinstance(sys.stdout, _Relay):
        yield
        return
    streams, worker = (sys.stdout, sys.stderr), Worker()
    if hasattr(signal, "SIGTTOU"):  # or printing could freeze a background job
        worker.submit(signal.pthread_sigmask, signal.SIG_BLOCK, [signal.SIGTTOU])
    sys.stdout, sys.stderr = relays = [_Relay(stream, worker) for stream in streams]
    try:
        yield
    finally:
        sys.stdout, sys.stderr = streams
        worker.submit(int).result()  # an empty job, which ends once the queue has drained
        worker.close()
        for relay in relays:
            relay.worker = None


class _Relay:
    """A proxy for a text stream that queues writes on `worker`, or writes at once without one."""

    def __init__(self, stream: TextIO | None, worker: Worker) -> None:
        self._stream, self._queued, self._forwarded = stream, 0, 0
        self.worker: Worker | None = worker

    def write(self, text: str) -> int:
        if self.worker is None:
            self._forward(text)
        elif self._queued - self._forwarded < _MAX_BACKLOG:
            self._queued += len(text)
            self.worker.submit(self._forward, text)
        return len(text)

    def flush(self) -> None:
        """Do nothing, since each write is flushed as it is forwarded."""

    def isatty(self) -> bool:
        with contextlib.suppress(OSError, ValueError):
            return bool(self._stream and self._stream.isatty())
        return False

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def _forward(self, text: str) -> None:
        if stream := self._stream:
            with contextlib.suppress(OSError, ValueError):  # closed, or with no descriptor
                try:
                    stream.write(text)
                    stream.flush()
                except OSError:
                    _discard(stream.fileno())
        self._forwarded += len(text)


def _discard_closed_pipes() -> None:
    """Point a closed stdout or stderr at the null device, for writers that bypass `sys`."""
    if hasattr(select, "poll"):
        poll = select.poll()
        for descriptor in (1, 2):
            poll.register(descriptor, 0)
        for descriptor, events in poll.poll(0):
            if events & (select.POLLERR | select.POLLHUP):
                _discard(descriptor)


def _discard(descriptor: int) -> None:
    """Redirect a file descriptor to the null device."""
    with contextlib.suppress(OSError), open(os.devnull, "wb") as null_device:  # noqa: PTH123
        os.dup2(null_device.fileno(), descriptor)
