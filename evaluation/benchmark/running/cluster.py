"""Run episodes on a Dask cluster."""

import contextlib
import itertools
import logging
import time
from collections.abc import Generator, Iterator
from concurrent.futures import CancelledError
from typing import Any

from ddpc_gym import InputError
from evaluation.benchmark.running.fingerprint import installation
from evaluation.benchmark.running.jobs import Finished, Job
from evaluation.benchmark.running.workers import Workers

# Jobs that wait on a cluster at any time, so that memory does not grow with the study.
_MAX_QUEUED_JOBS = 512
# Seconds without a worker before that is taken for good, and between two looks at the cluster.
PATIENCE, _POLL_SECONDS = 20.0, 0.02
_own_workers = Workers()


def on_cluster(jobs: Iterator[Job], scheduler: str) -> Generator[Finished, None, None]:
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
            with contextlib.suppress(Exception):  # it may be gone
                client.close(timeout=5)


def _submit_and_gather(client: Any, jobs: Iterator[Job], scheduler: str) -> Iterator[Finished]:
    running: list[Any] = []
    last_alive = time.monotonic()
    while True:
        for job in itertools.islice(jobs, _MAX_QUEUED_JOBS - len(running)):
            running.append(client.submit(_run_remotely, job, installation(), pure=False))
        if not running:
            return
        done = {future.key for future in running if future.done()}
        yield from (future.result(timeout=PATIENCE) for future in running if future.key in done)
        running = [future for future in running if future.key not in done]
        if client.status != "running":
            raise _scheduler_lost_error(scheduler)
        if done or (time.monotonic() > last_alive + 1 and client.nthreads()):
            last_alive = time.monotonic()
        elif time.monotonic() > last_alive + PATIENCE:
            raise InputError(
                f"The Dask cluster at {scheduler} has no workers. Start some with "
                f"`dask worker {scheduler}`, and run again."
            )
        time.sleep(0 if done else _POLL_SECONDS)


def _run_remotely(job: Job, expected: str) -> Finished:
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
    """Dask logs a traceback for each thing that our own message then names."""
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
