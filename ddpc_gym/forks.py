"""Parts of one command on other cores, in forks of its process.

A fork starts at once, with all that is loaded, but is safe only in a process that we know. So there
are none outside `cores`, which the command line enters, and none but on Linux. A job leaves its
process as it was, so the result is the same wherever it runs.
"""

import contextlib
import os
import signal
import sys
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from typing import Any, TypeVar

T = TypeVar("T")
Job = Callable[[], T]
_spare_cores: ContextVar[int] = ContextVar("spare cores", default=0)
_forks: list[Any] = []


@contextlib.contextmanager
def cores(max_cores: int | None = None) -> Iterator[None]:
    """Within the block, jobs may use so many cores; by default all. No fork outlives it."""
    count = len(os.sched_getaffinity(0)) if sys.platform == "linux" else 1
    token = _spare_cores.set(min(count, max_cores or count) - 1)
    try:
        yield
    finally:
        _spare_cores.reset(token)
        while _forks:
            fork = _forks.pop()
            fork.kill()
            fork.join()


def begun(job: Job[T]) -> Job[T]:
    """A function to call once for the job's result. With a core to spare, the job starts now.

    If its fork fails in any way, the job runs in that call, and raises there what it has to.
    """
    if _spare_cores.get() < 1:
        return job
    import multiprocessing

    context = multiprocessing.get_context("fork")
    reader, writer = context.Pipe(duplex=False)

    def run_in_child() -> None:
        signal.signal(signal.SIGINT, signal.SIG_DFL)  # it ends without a word
        _spare_cores.set(0)
        reader.close()
        with contextlib.suppress(Exception):
            writer.send(job())

    def result() -> T:
        with contextlib.suppress(EOFError, OSError), reader:
            return reader.recv()
        return job()

    with contextlib.suppress(OSError), writer:
        fork = context.Process(target=run_in_child)
        fork.start()
        _forks.append(fork)
    return result


def side_by_side(jobs: Sequence[Job[T]]) -> list[T]:
    """The jobs' results. They are dealt out to the cores in turn, so they should be of a size."""
    workers = max(min(_spare_cores.get() + 1, len(jobs)), 1)

    def group(first: int) -> Job[list[T]]:
        return lambda: [job() for job in jobs[first::workers]]

    others = [begun(group(first)) for first in range(1, workers)]
    results = [group(0)(), *(other() for other in others)]
    return [results[i % workers][i // workers] for i in range(len(jobs))]
