"""A training run as a job for the benchmark's worker processes or its Dask cluster."""

from contextlib import nullcontext
from dataclasses import dataclass
from typing import NamedTuple

from agents.linalg import one_thread
from evaluation.benchmark.learning.measuring import measure
from evaluation.benchmark.learning.runs import Run
from evaluation.benchmark.running.jobs import crash_message, loaded_digests, unpack_all, watchdog
from evaluation.loading.user_code import isolated_imports

# This process has compiled the agents of the experiments with these keys.
_warmed_up: set[str] = set()


class FinishedRun(NamedTuple):
    """A job's result. `sources` has a digest of each file or package that user code loaded."""

    key: str
    run: Run
    sources: dict[str, str]


@dataclass(frozen=True)
class TrainingJob:
    """The description of one training run.

    Attributes:
        key: The fingerprint of the experiment, under which the run is stored.
        env: The environment's name.
        agent: The agent's label.
        experiment: The pickled `Experiment`.
        runs_user_code: Whether the job runs code from outside ddpc-gym and its libraries.
        folder: The folder that is searched first for that code's imports.
        timeout: The time limit of the run in seconds, or None.
        study: A unique id of the study.
        seed: The training seed.
        video: Whether to film an episode at the end.
    """

    key: str
    env: str
    agent: str
    experiment: bytes
    runs_user_code: bool
    folder: str | None
    timeout: float | None
    study: str
    seed: int = 0
    video: bool = False

    def run(self) -> FinishedRun:
        """Train and evaluate the agent. Call this only in a worker, which a timeout ends."""
        run = Run(self.env, self.agent, self.seed)
        with isolated_imports(self.folder) if self.runs_user_code else nullcontext():
            (experiment,) = unpack_all(self.agent, self.timeout, self.experiment)
            warm_up = experiment.learner.is_compiled and self.key not in _warmed_up
            _warmed_up.add(self.key)
            with one_thread(), watchdog(self.timeout):
                measure(experiment, run, self.video, warm_up)
            digests = loaded_digests(self.study) if self.runs_user_code else {}
        return FinishedRun(self.key, run, digests)

    def crashed(self, seconds: float, how: str) -> FinishedRun:
        """Make the failed run of a job whose worker died."""
        failure = crash_message("run", self.timeout, seconds, how)
        return FinishedRun(self.key, Run(self.env, self.agent, self.seed, failure=failure), {})
