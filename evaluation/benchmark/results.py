"""What a study found: every episode's scores, and how they were made."""

import json
import math
from pathlib import Path
from typing import Any

from ddpc_gym import InputError
from ddpc_gym.storage import FilePath, check_format, reporting_damage, write_json
from evaluation.benchmark.ranking.entries import OPTIONAL_SCORES, SCORES, Entry
from evaluation.benchmark.ranking.record import FORMAT, Record
from evaluation.benchmark.ranking.tables import as_text

RESULTS_FILE = "results.json"
MAX_RESULTS_BYTES = 2**30


class Results(Record):
    """The outcome of `compare`, `sweep` or `reproduce`. Printing it gives the tables.

    `rows` is the leaderboard; `Record` describes the other attributes.
    """

    def __str__(self) -> str:
        return as_text(self)

    def write(self, folder: FilePath) -> None:
        """Store the results, and write the leaderboard files, the figures and report.html."""
        from evaluation.benchmark.report.study import write_report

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
            names = [*SCORES, *(name for name in OPTIONAL_SCORES if name in entry.scores)]
            entry.scores = {
                name: _parse_scores(name, entry.scores[name], results.seeds) for name in names
            }
            entry.limits = {
                name: [
                    [_float_or(low, -math.inf), _float_or(high, math.inf)] for low, high in channels
                ]
                for name, channels in entry.limits.items()
            }
    return results


def _parse_scores(name: str, values: list[Any], seeds: list[int]) -> list[float]:
    if len(values) != len(seeds) or not seeds:
        raise ValueError("the scores do not match the seeds")
    return [_float_or(value, -math.inf if name == "return" else math.inf) for value in values]


def _float_or(value: Any, default: float) -> float:
    return default if value is None else float(value)
