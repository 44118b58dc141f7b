"""The unit of work of a benchmark study: one episode, packed for a worker process and run there.

The runner creates a `Job` for each agent and seed, and `run_job` turns it into a `Finished`, in the
runner's own process, in a local worker or on a cluster. Each episode gets fresh copies of the
scenario and the agent, and one BLAS thread, so its scores do not depend on where it runs. A
watchdog timer enforces the timeout by ending the process.

Workers and the cluster take any `Runnable`, so the training runs of `learning` use them too.
"""

import faulthandler
import functools
import os
from collections.abc import Hashable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeVar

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

Result = TypeVar("Result", covariant=True)


class Runnable(Protocol[Result]):
    """A picklable job that a worker process can run."""

    @property
    def seed(self) -> int:
        """Consecutive jobs with the same seed go to the same worker, if possible."""

    @property
    def study(self) -> str:
        """A unique id of the study. A worker is replaced when it changes."""

    def run(self) -> Result:
        """Do the work, in the worker. A `DDPCError` ends the whole study."""

    def crashed(self, seconds: float, how: str) -> Result:
        """The result to record if the worker died after `seconds`, for the reason `how`."""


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

    def run(self) -> "Finished":
        """Run the episode in this process."""
        return run_job(self)

    def crashed(self, seconds: float, how: str) -> "Finished":
        """Make the failed episode of a job whose worker died."""
        failure = crash_message("episode", self.timeout, seconds, how)
        episode = Episode(failure=failure, cause=failure.split(":")[0])
        return Finished(self.key, self.seed, episode, {})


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
        scenario, maker = unpack_all(job.label, job.timeout, job.scenario, job.maker)
        # Users' code may have changed how a model is fitted, so it does not share the cache.
        models = {} if job.runs_user_code else _model_cache(job.study)
        with one_thread(), watchdog(job.timeout), reusing(models):
            episode = run_episode(scenario, maker, job.seed, job.trace)
        digests = loaded_digests(job.study) if job.runs_user_code else {}
    return Finished(job.key, job.seed, episode, digests)


def unpack_all(label: str, timeout: float | None, *packed: bytes) -> list[Any]:
    """Unpack the parts of a job for the agent `label`, or raise an `InputError`."""
    try:
        with watchdog(timeout and timeout + _LOADING_SECONDS):
            return [unpack(part) for part in packed]
    except Exception as error:  # a fault in copying must not count against the agent
        raise InputError(
            f"Cannot copy {label} to a worker ({type(error).__name__}: {error}). Put its "
            "class in a file, and name that file as the agent."
        ) from None


def loaded_digests(study: str) -> dict[str, str]:
    """The digest, by path, of each file or package that users' code has loaded in this process."""
    return {path: _digest(path, study) for path in sources.loaded_sources(_PRELOADED_PACKAGES)}


def crash_message(work: str, timeout: float | None, seconds: float, how: str) -> str:
    """Say why a worker died after `seconds` of its `work`, such as "episode"."""
    if timeout is not None and seconds >= timeout:
        return f"Timeout: the {work} took more than {timeout:g} s"
    return f"Crash: its process died ({how}), from a fault in it or lack of memory"


@contextmanager
def watchdog(seconds: float | None) -> Iterator[None]:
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
