"""Run episodes on this machine's cores with joblib, or on a Dask cluster."""

import itertools
import os
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from agents.linalg import one_thread
from ddpc_gym import InputError
from evaluation.episodes import Episode, run_episode
from evaluation.loading.user_code import unpack
from evaluation.running.fingerprint import installation

# Jobs that wait on a cluster at any time, so that memory does not grow with the study.
_QUEUED = 512


@dataclass(frozen=True)
class Job:
    """One episode. The scenario and the agent's maker travel packed, and are fresh each time."""

    key: str
    scenario: Any
    maker: Any
    seed: int
    trace: bool


Finished = tuple[str, int, Episode]


def run_jobs(jobs: Iterator[Job], workers: int, scheduler: str | None) -> Iterator[Finished]:
    """(key, seed, episode) of every job, in the order in which they finish."""
    if scheduler is not None:
        return _on_cluster(jobs, scheduler)
    return map(_run, jobs) if workers == 1 else _on_cores(jobs, workers)


def _run(job: Job) -> Finished:
    with one_thread():
        episode = run_episode(
            unpack(job.scenario), lambda: unpack(job.maker)(), job.seed, job.trace
        )
    return job.key, job.seed, episode


def _on_cores(jobs: Iterator[Job], workers: int) -> Iterator[Finished]:
    from joblib import Parallel, delayed, parallel_config
    from joblib.externals.loky.process_executor import BrokenProcessPool

    with parallel_config("loky", inner_max_num_threads=1, initializer=_end_with_parent):
        parallel = Parallel(
            workers, return_as="generator_unordered", batch_size=1, pre_dispatch="8 * n_jobs"
        )
    try:
        yield from parallel(delayed(_run)(job) for job in jobs)
    except BrokenProcessPool:
        raise InputError(
            "A worker process died, from a crash inside an agent or for lack of memory. Finished "
            "episodes are stored; run again with fewer workers, or without that agent."
        ) from None


def _end_with_parent() -> None:
    """Workers of a killed run would otherwise linger for minutes."""

    def watch(parent: int) -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=watch, args=(os.getppid(),), daemon=True).start()


def _on_cluster(jobs: Iterator[Job], scheduler: str) -> Iterator[Finished]:
    try:
        from distributed import Client, KilledWorker, as_completed
    except ImportError:
        raise InputError(
            "A scheduler needs Dask. In the ddpc-gym folder, run: pip install '.[cluster]'"
        ) from None
    try:
        client = Client(scheduler, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot reach a Dask scheduler at {scheduler} ({error}). Start one with "
            "`dask scheduler`, and give the address that it prints."
        ) from None
    with client:
        running = as_completed(loop=client.loop)

        def submit(count: int) -> None:
            for job in itertools.islice(jobs, count):
                running.add(client.submit(_run_remotely, job, installation(), pure=False))

        submit(_QUEUED)
        for future in running:
            try:
                yield future.result()
            except KilledWorker:
                raise InputError(
                    "One episode killed several workers in a row. Finished episodes are stored; "
                    "run again without the agent that crashes."
                ) from None
            submit(1)


def _run_remotely(job: Job, expected: str) -> Finished:
    if installation() != expected:
        raise InputError(
            "A worker has other versions of Python, ddpc-gym or its libraries, so its scores "
            "could differ. Install the same on all machines."
        )
    return _run(job)
