"""Fork-join parallelism for independent jobs within one command, such as model fits and figures.

A job is a function without arguments. It runs in a forked child process, which sends the pickled
result back through a pipe. A fork starts at once, with all modules and data already loaded, but is
safe only in a process whose threads and state we control. Forking is therefore enabled only inside
the `cores` block, which the command line enters, and only on Linux. Everywhere else, jobs run one
after another in the calling process.

A job must not change the state of its process, so that the result is the same wherever it runs.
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
    """Let jobs use up to `max_cores` cores within the block, by default all that are available.

    Any child process that still runs when the block ends is killed.
    """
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


def start_job(job: Job[T]) -> Job[T]:
    """Start a job in a child process, and return a function to call once for its result.

    If forking is not enabled, or the child fails in any way, the job runs in that later call
    instead. Any exception of the job is thus raised in the caller's process.
    """
    if _spare_cores.get() < 1:
        return job
    import multiprocessing

    context = multiprocessing.get_context("fork")
    reader, writer = context.Pipe(duplex=False)

    def run_in_child() -> None:
        # Ctrl-C then ends the child silently, without a traceback.
        signal.signal(signal.SIGINT, signal.SIG_DFL)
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


def run_in_parallel(jobs: Sequence[Job[T]]) -> list[T]:
    """Run jobs in parallel, and return their results in order.

    Jobs are assigned to the cores round-robin, so they should take about equally long.
    """
    workers = max(min(_spare_cores.get() + 1, len(jobs)), 1)

    def group(first: int) -> Job[list[T]]:
        return lambda: [job() for job in jobs[first::workers]]

    others = [start_job(group(first)) for first in range(1, workers)]
    results = [group(0)(), *(other() for other in others)]
    return [results[i % workers][i // workers] for i in range(len(jobs))]
