"""One episode, as it is handed to a worker and run there."""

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

# Seconds that loading an agent's libraries may take on top of the timeout.
_LOADING_SECONDS = 120.0
# What this process had loaded before any user's code. The key holds the versions that matter.
_PRELOADED_PACKAGES = sources.packages()


@dataclass(frozen=True)
class Job:
    """The scenario and the agent's maker travel packed, and are fresh each time.

    Attributes:
        is_foreign: It runs code that is not ours, which looks for its imports in `folder`.
        study: Tells one study from the next, for a worker that outlives both.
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
    """`sources` holds a digest of each file or package that the episode loaded."""

    key: str
    seed: int
    episode: Episode
    sources: dict[str, str]


def run_job(job: Job) -> Finished:
    """With a timeout this may end its process, so it is then for a worker alone."""
    with isolated_imports(job.folder) if job.runs_user_code else nullcontext():
        try:
            with _watchdog(job.timeout and job.timeout + _LOADING_SECONDS):
                scenario, maker = unpack(job.scenario), unpack(job.maker)
        except Exception as error:  # the fault is in our copying, and must not count as the agent's
            raise InputError(
                f"Cannot copy {job.label} to a worker ({type(error).__name__}: {error}). Put its "
                "class in a file, and name that file as the agent."
            ) from None
        # Users' code may have changed how a model is fitted.
        models = {} if job.runs_user_code else _model_cache(job.study)
        with one_thread(), _watchdog(job.timeout), reusing(models):
            episode = run_episode(scenario, maker, job.seed, job.trace)
        paths = sources.loaded_sources(_PRELOADED_PACKAGES) if job.runs_user_code else []
    return Finished(job.key, job.seed, episode, {path: _digest(path, job.study) for path in paths})


def crash_result(job: Job, seconds: float, how: str) -> Finished:
    """The episode of a job that ended its worker after so many seconds."""
    if job.timeout is not None and seconds >= job.timeout:
        failure = f"Timeout: the episode took more than {job.timeout:g} s"
    else:
        failure = f"Crash: its process died ({how}), from a fault in it or lack of memory"
    return Finished(job.key, job.seed, Episode(failure=failure), {})


@contextmanager
def _watchdog(seconds: float | None) -> Iterator[None]:
    """faulthandler's timer needs no interpreter lock, so it ends a hang in compiled code too."""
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
    return {}


@functools.lru_cache(maxsize=10_000)
def _digest(path: str, study: str) -> str:
    return sources.digest(path)
