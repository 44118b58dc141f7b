"""What a study found: every episode's scores, and how they were made."""

import json
import math
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ddpc_gym import InputError
from ddpc_gym.storage import FilePath, check_format, reporting_damage, write_text

FORMAT = 1
RESULTS_FILE = "results.json"
MAX_RESULTS_BYTES = 2**30
SCORES = ("error", "vs_oracle", "paper_error", "effort", "violation", "step_seconds")


@dataclass
class Entry:
    """One agent on one scenario, at one point of a sweep, over all seeds.

    Attributes:
        study: The sweep that it belongs to, or "" on a leaderboard.
        point: The swept settings.
        learning: "true model", "linearised model", "excitation", "closed loop" or "training".
        samples: Plant samples used to learn.
        scores: For each of `SCORES`, one value per seed. Infinite where the agent raised.
        fallbacks: Steps, over all seeds, at which its solvers failed.
        curve: A policy's validation scores during training, as [steps, vs_oracle].
        traces: The signals of the first episodes.
        limits: [lower, upper] of each of the "u" and "y" channels.
    """

    scenario: str
    agent: str
    study: str
    point: dict[str, Any]
    learning: str
    samples: int
    scores: dict[str, list[float]]
    fallbacks: int
    curve: list[list[float]]
    traces: list[dict[str, list[list[float]]]]
    limits: dict[str, list[list[float]]]


@dataclass(repr=False)
class Results:
    """The outcome of `compare`, `sweep` or `reproduce`. Printing it gives the tables.

    Attributes:
        kind: Which of the three made it.
        command: The command line, or a description of the call.
        notes: What failed, warned or could not take part.
        reused: Episodes that were found stored, and not run again.
        equivalence: From `reproduce`: the largest difference between IV-DeePC's and SPC's inputs.
    """

    kind: str
    command: str
    seeds: list[int]
    versions: dict[str, str]
    entries: list[Entry]
    notes: list[str] = field(default_factory=list)
    seconds: float = 0.0
    reused: int = 0
    equivalence: float | None = None

    @cached_property
    def rows(self) -> list[dict[str, Any]]:
        """The leaderboard: one summary per entry, best first within each scenario and point."""
        from evaluation.leaderboard import ranked_rows

        return ranked_rows(self.entries)

    def __str__(self) -> str:
        from evaluation.tables import as_text

        return as_text(self)

    def write(self, folder: FilePath) -> None:
        """Store the results, and write the leaderboard files, the figures and report.html."""
        from evaluation.report import write_report

        stored = {name: getattr(self, name) for name in self.__dataclass_fields__}
        stored["entries"] = [vars(entry) for entry in self.entries]
        write_json(Path(folder, RESULTS_FILE), {"format": FORMAT} | stored)
        write_report(self, Path(folder))


def load_results(folder: FilePath) -> Results:
    """The results that a study stored in a folder."""
    path = Path(folder, RESULTS_FILE) if Path(folder).is_dir() else Path(folder)
    try:
        if path.stat().st_size > MAX_RESULTS_BYTES:
            raise InputError(f"{path} is larger than the limit of 1 GiB.")
        text = path.read_bytes()
    except OSError as error:
        raise InputError(
            f"Cannot read {path}: {error.strerror}. Give a folder that compare, sweep or "
            "reproduce wrote."
        ) from None
    with reporting_damage(path):
        stored = json.loads(text)
        found = stored.pop("format", None)
    check_format(path, found, FORMAT)
    with reporting_damage(path):
        results = Results(**stored | {"entries": [Entry(**entry) for entry in stored["entries"]]})
        for entry in results.entries:
            entry.scores = {name: _scores(entry.scores[name], results.seeds) for name in SCORES}
            entry.limits = {
                name: [[_or(low, -math.inf), _or(high, math.inf)] for low, high in channels]
                for name, channels in entry.limits.items()
            }
    return results


def write_json(path: Path, content: Any, indent: int | None = None) -> None:
    write_text(path, json.dumps(plain(content), indent=indent, allow_nan=False) + "\n")


def plain(value: Any) -> Any:
    """`value` in JSON's own types. JSON has no infinity, so that becomes null."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, int | str) else str(value)


def _scores(values: list[Any], seeds: list[int]) -> list[float]:
    if len(values) != len(seeds) or not seeds:
        raise ValueError("the scores do not match the seeds")
    return [_or(value, math.inf) for value in values]


def _or(value: Any, otherwise: float) -> float:
    return otherwise if value is None else float(value)
