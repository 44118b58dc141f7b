"""Execution of a benchmark study's episodes on a Dask cluster, for the `scheduler` option.

The client keeps a bounded number of jobs submitted, and polls for those that have finished. Each
Dask worker checks that it has the same code and library versions as the client. It then runs the
episode in a subprocess, as a local study does, so a crashing agent does not take the Dask worker
with it.
"""

import contextlib
import itertools
import logging
import time
from collections.abc import Generator, Iterator
from concurrent.futures import CancelledError
from typing import Any

from ddpc_gym import InputError
from evaluation.benchmark.running.fingerprint import installation
from evaluation.benchmark.running.jobs import Result, Runnable
from evaluation.benchmark.running.workers import Workers

# At most this many jobs are on the cluster at a time, so that memory does not grow with the study.
_MAX_QUEUED_JOBS = 512
# The client waits this many seconds for a worker to appear, before it gives up.
CLUSTER_WAIT_SECONDS = 20.0
# It waits this many for a finished result to arrive. If the worker has just died with that result,
# Dask tries to reach it for 30 seconds by default, and only then runs the job again.
_RESULT_SECONDS = 120.0
# The client sleeps this many seconds when no job has finished, so that it does not spin.
_POLL_SECONDS = 0.02
# On a Dask worker, these subprocesses run the episodes.
_own_workers = Workers()


def on_cluster(jobs: Iterator[Runnable[Result]], scheduler: str) -> Generator[Result, None, None]:
    """Run the jobs through the Dask scheduler at an address, and yield results as they finish.

    Raises:
        InputError: Dask is not installed, the scheduler is unreachable or lost, or the workers are
            missing, keep dying or have other versions.
    """
    try:
        from distributed import Client, KilledWorker
    except ImportError:
        raise InputError(
            "A scheduler needs Dask. In the ddpc-gym folder, run: pip install '.[cluster]'"
        ) from None
    with _without_dask_logs():
        try:
            client = Client(scheduler, timeout=10, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(
                f"Cannot reach a Dask scheduler at {scheduler} ({error}). Start one with "
                "`dask scheduler`, and give the address that it prints."
            ) from None
        try:
            yield from _submit_and_gather(client, jobs, scheduler)
        except KilledWorker:
            raise InputError(
                "The cluster lost several workers in a row. Finished episodes are stored; check "
                "the workers' memory, and run again."
            ) from None
        except (OSError, CancelledError, RuntimeError, AttributeError) as error:
            if client.status == "running" and not isinstance(error, OSError | CancelledError):
                raise
            raise _scheduler_lost_error(scheduler) from None
        finally:
            with contextlib.suppress(Exception):  # the scheduler may be gone
                client.close(timeout=5)


def _submit_and_gather(
    client: Any, jobs: Iterator[Runnable[Result]], scheduler: str
) -> Iterator[Result]:
    """Keep the cluster's queue full and yield results, while watching that it has workers."""
    running: list[Any] = []
    last_alive = time.monotonic()
    while True:
        for job in itertools.islice(jobs, _MAX_QUEUED_JOBS - len(running)):
            running.append(client.submit(_run_remotely, job, installation(), pure=False))
        if not running:
            return
        done = {future.key for future in running if future.done()}
        yield from (
            future.result(timeout=_RESULT_SECONDS) for future in running if future.key in done
        )
        running = [future for future in running if future.key not in done]
        if client.status != "running":
            raise _scheduler_lost_error(scheduler)
        if done or (time.monotonic() > last_alive + 1 and client.nthreads()):
            last_alive = time.monotonic()
        elif time.monotonic() > last_alive + CLUSTER_WAIT_SECONDS:
            raise InputError(
                f"The Dask cluster at {scheduler} has no workers. Start some with "
                f"`dask worker {scheduler}`, and run again."
            )
        time.sleep(0 if done else _POLL_SECONDS)


def _run_remotely(job: Runnable[Result], expected: str) -> Result:
    """Run a job on a Dask worker, whose installation must have the digest `expected`."""
    if installation() != expected:
        raise InputError(
            "A worker has other versions of Python, ddpc-gym or its libraries, so its scores "
            "could differ. Install the same on all machines."
        )
    return _own_workers.run(job)


def _scheduler_lost_error(scheduler: str) -> InputError:
    return InputError(
        f"The Dask scheduler at {scheduler} was lost. Finished episodes are stored; start it "
        "again, and the same command goes on."
    )


@contextlib.contextmanager
def _without_dask_logs() -> Iterator[None]:
    """Silence Dask, which logs a traceback for each fault that an `InputError` here explains."""
    loggers = [
        logging.getLogger(name)
        for name in ("distributed", "distributed.client", "tornado", "asyncio")
    ]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
