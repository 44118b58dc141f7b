"""The record of a training run, and curves.json, the file that holds all runs of a study.

The file is strict JSON with a format number, and is all that a report needs. Reading it checks
every field, and runs no agent's code.
"""

import base64
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ddpc_gym import checks
from ddpc_gym.storage import read_json, reporting_damage, write_json

# This is the version of the format of curves.json. A run may gain fields without a new one.
FORMAT = 1
CURVES_FILE = "curves.json"


@dataclass
class Run:
    """One agent's training on one environment from one seed.

    Attributes:
        env: The environment's name.
        agent: The agent's label.
        seed: The training seed.
        steps: The number of environment steps learnt from, at each evaluation; increasing.
        seconds: The processor time spent on learning up to each evaluation.
        returns: The return of each episode of each evaluation, in shape (evaluations, episodes).
        failure: Why the run failed, or "". A failed run has no evaluations.
        warning: The first warning of the run, or "".
        video: A GIF of one episode after the last evaluation, in Base64, or "".
    """

    env: str
    agent: str
    seed: int
    steps: list[int] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)
    returns: list[list[float]] = field(default_factory=list)
    failure: str = ""
    warning: str = ""
    video: str = field(default="", repr=False)

    @property
    def mean_returns(self) -> list[float]:
        """The mean return over the episodes of each evaluation."""
        return [float(np.mean(episodes)) for episodes in self.returns]


@dataclass
class CurveRecord:
    """The runs of a study, with their origin.

    Attributes:
        runs: A `Run` for each environment, agent and training seed.
        targets: The return to reach, by environment. One that is absent follows from the curves.
        command: The command that made the runs.
        versions: The versions of Python and of the libraries.
        notes: What a reader should know about the settings.
    """

    runs: list[Run] = field(repr=False)
    targets: dict[str, float]
    command: str
    versions: dict[str, str]
    notes: list[str]

    @property
    def envs(self) -> list[str]:
        """The names of the environments, in the order given."""
        return list(dict.fromkeys(run.env for run in self.runs))

    def by_agent(self, env: str) -> dict[str, list[Run]]:
        """The runs on an environment, by agent."""
        groups: dict[str, list[Run]] = {}
        for run in self.runs:
            if run.env == env:
                groups.setdefault(run.agent, []).append(run)
        return groups


def checked_run(fields: dict[str, Any]) -> Run:
    """Build a run from stored fields. Raise if one is missing, or of the wrong type or shape."""
    texts = {name: str(fields[name]) for name in ("env", "agent", "failure", "warning", "video")}
    run = Run(
        seed=checks.count("seed", fields["seed"], least=0),
        steps=[checks.count("steps", steps) for steps in fields["steps"]],
        seconds=[checks.number("seconds", seconds) for seconds in fields["seconds"]],
        returns=checks.signal("returns", fields["returns"]).tolist() if fields["returns"] else [],
        **texts,
    )
    is_matched = len(run.steps) == len(run.seconds) == len(run.returns)
    is_increasing = run.steps == sorted(set(run.steps))
    if not (is_matched and is_increasing) or bool(run.steps) == bool(run.failure):
        raise ValueError("a run's steps, times and returns do not match")
    if run.video and not base64.b64decode(run.video, validate=True).startswith(b"GIF8"):
        raise ValueError("a video is no GIF")
    return run


def write_record(record: CurveRecord, folder: Path) -> None:
    """Write curves.json atomically into a folder."""
    runs = [vars(run) for run in record.runs]
    write_json(folder / CURVES_FILE, {"format": FORMAT} | vars(record) | {"runs": runs})


def read_record(given: Path) -> CurveRecord:
    """Read curves.json, given its path or its folder.

    Raises:
        InputError: The file is unreadable, damaged, larger than 2 GiB or from a later release.
    """
    path = given / CURVES_FILE if given.is_dir() else given
    stored = read_json(path, FORMAT, "Give a folder in which `ddpc-gym learn` has finished.")
    with reporting_damage(path):
        if not stored["runs"]:
            raise ValueError("it has no runs")
        return CurveRecord(
            [checked_run(fields) for fields in stored["runs"]],
            {env: checked_target(value) for env, value in stored["targets"].items()},
            str(stored["command"]),
            {name: str(version) for name, version in stored["versions"].items()},
            [str(note) for note in stored["notes"]],
        )


def checked_target(value: Any) -> float:
    """Return a target as a float, or raise an `InputError` if it is no finite number."""
    largest = float(np.finfo(np.float32).max)  # no return comes near it, and infinity is beyond it
    return checks.number("target", value, least=-largest, most=largest)
