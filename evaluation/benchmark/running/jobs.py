"""The unit of work of a benchmark study: one episode, packed for a worker process and run there.

The runner creates a `Job` for each agent and seed, and `run_job` turns it into a `Finished`, in the
runner's own process, in a local worker or on a cluster. Each episode gets fresh copies of the
scenario and the agent, and one BLAS thread, so its scores do not depend on where it runs. A
watchdog timer enforces the timeout by ending the process.
"""

import faulthandler
import functools
import os
from collections.abc import Hashable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple

from agents.identification.reuse import reusing
from agents.linalg import one_thread
from ddpc_gym import InputError
from evaluation.benchmark.episodes import Episode, run_episode
from evaluation.benchmark.running import sources
from evaluation.benchmark.running.packing import unpack
from evaluation.loading.user_code import isolated_imports

# Unpacking may take this many seconds more than the timeout, since it imports the agent's
# libraries.
_LOADING_SECONDS = 120.0
# These packages were loaded before any user's code, and are not tracked per episode. The job's key
# already covers the versions that matter.
_PRELOADED_PACKAGES = sources.packages()


@dataclass(frozen=True)
class Job:
    """The description of one episode to run.

    Attributes:
        key: The fingerprint of the scenario and the agent, under which the result is stored.
        label: The agent's name, for messages.
        scenario: The pickled `Scenario`.
        maker: The pickled function that makes the agent.
        seed: The environment's seed.
        trace: Whether to keep the signals.
        runs_user_code: Whether the job runs code from outside ddpc-gym and its libraries.
        folder: The folder that is searched first for that code's imports.
        timeout: The time limit of the episode in seconds, or None.
        study: A unique id of the study, for a worker that outlives one study.
    """

    key: str
    label: str
    scenario: bytes
    maker: bytes
    seed: int
    trace: bool
    runs_user_code: bool
    folder: str | None
    timeout: float | None
    study: str


class Finished(NamedTuple):
    """A job's result. `sources` has a digest of each file or package that user code loaded."""

    key: str
    seed: int
    episode: Episode
    sources: dict[str, str]


def run_job(job: Job) -> Finished:
    """Unpack a job and run its episode.

    A timeout ends the whole process, so a job that has one must run in a worker.

    Raises:
        InputError: The scenario or the agent cannot be unpacked.
    """
    with isolated_imports(job.folder) if job.runs_user_code else nullcontext():
        try:
            with _watchdog(job.timeout and job.timeout + _LOADING_SECONDS):
                scenario, maker = unpack(job.scenario), unpack(job.maker)
        except Exception as error:  # a fault in copying must not count against the agent
            raise InputError(
                f"Cannot copy {job.label} to a worker ({type(error).__name__}: {error}). Put its "
                "class in a file, and name that file as the agent."
            ) from None
        # Users' code may have changed how a model is fitted, so it does not share the cache.
        models = {} if job.runs_user_code else _model_cache(job.study)
        with one_thread(), _watchdog(job.timeout), reusing(models):
            episode = run_episode(scenario, maker, job.seed, job.trace)
        paths = sources.loaded_sources(_PRELOADED_PACKAGES) if job.runs_user_code else []
    return Finished(job.key, job.seed, episode, {path: _digest(path, job.study) for path in paths})


def crash_result(job: Job, seconds: float, how: str) -> Finished:
    """Make the failed episode of a job whose worker died after `seconds`, for the reason `how`."""
    if job.timeout is not None and seconds >= job.timeout:
        failure = f"Timeout: the episode took more than {job.timeout:g} s"
    else:
        failure = f"Crash: its process died ({how}), from a fault in it or lack of memory"
    return Finished(job.key, job.seed, Episode(failure=failure, cause=failure.split(":")[0]), {})


@contextmanager
def _watchdog(seconds: float | None) -> Iterator[None]:
    """End the process if the block takes longer than `seconds`. None means no limit.

    The timer of `faulthandler` needs no interpreter lock, so it also ends a hang in compiled code.
    """
    if seconds is None:
        yield
        return
    with open(os.devnull, "w") as silence:  # noqa: PTH123
        faulthandler.dump_traceback_later(seconds, exit=True, file=silence)
        try:
            yield
        finally:
            faulthandler.cancel_dump_traceback_later()


@functools.lru_cache(maxsize=1)
def _model_cache(study: str) -> dict[Hashable, Any]:
    """The fitted models that built-in agents share in this process. A new study empties it."""
    return {}


@functools.lru_cache(maxsize=10_000)
def _digest(path: str, study: str) -> str:
    """The digest of a file or package, computed once per study."""
    return sources.digest(path)
