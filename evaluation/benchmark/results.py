"""The results of a benchmark study, and their storage as results.json.

`compare`, `sweep` and `reproduce` return a `Results`. The file holds every episode's scores, so
`ddpc-gym report` can rebuild the leaderboard and the figures without running anything. JSON has no
infinity: an infinite score or limit is stored as null, and restored on loading.
"""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ddpc_gym.storage import FilePath, read_json, reporting_damage, write_json
from evaluation.benchmark.ranking.entries import OPTIONAL_SCORES, SCORES, Entry
from evaluation.benchmark.ranking.exports import as_latex, episode_rows
from evaluation.benchmark.ranking.record import FORMAT, Record
from evaluation.benchmark.ranking.tables import as_text

if TYPE_CHECKING:
    import pandas

RESULTS_FILE = "results.json"


class Results(Record):
    """The outcome of `compare`, `sweep` or `reproduce`. Printing it shows the leaderboard.

    Attributes:
        rows: The leaderboard, as one dictionary per agent, scenario and sweep point, best first.
            docs/benchmark.md lists the keys.
        kind: "compare", "sweep" or "reproduce".
        command: The command line, or a description of the call.
        seeds: The seeds on which every agent ran.
        versions: The versions of Python, ddpc-gym and its numerical libraries, by name.
        entries: The scores seed by seed, as one `Entry` per agent, scenario and sweep point.
        notes: Messages about agents that failed, warned or could not take part.
        seconds: The study's wall-clock time in seconds.
        reused: The number of episodes that were found stored, and not run again.
        equivalence: The largest absolute difference between IV-DeePC's and SPC's inputs. None
            except from `reproduce`.
        paper: The name of the study that `reproduce` ran.
    """

    def __str__(self) -> str:
        return as_text(self)

    def to_frame(self) -> "pandas.DataFrame":
        """Return a table with one row per episode, for your own statistics and plots.

        Its columns are "scenario", "agent", "seed", any swept settings, the scores that
        docs/benchmark.md lists, and "failed" with its "cause". A failed episode keeps its row. A
        score that does not exist, such as a ratio where the oracle failed, is NaN.
        """
        import pandas

        return pandas.DataFrame(episode_rows(self))

    def to_latex(self, columns: Sequence[str] | None = None) -> str:
        """Return the leaderboard as LaTeX tables, for the packages booktabs and graphicx.

        Each table's caption names its statistics, and one that is too wide shrinks to fit. Users'
        names are escaped.

        Args:
            columns: The headings of the scores to show, as in the printed leaderboard. By default
                the few that matter most, for one column of a paper.

        Raises:
            InputError: A heading is unknown.
        """
        return as_latex(self, columns)

    def write(self, folder: FilePath) -> None:
        """Write results.json, the leaderboard as JSON, CSV and Markdown, figures and report.html.

        Args:
            folder: The folder to write to. The files of an earlier report in it are replaced.
        """
        from evaluation.benchmark.report.study import write_report

        stored = {name: getattr(self, name) for name in self.__dataclass_fields__}
        stored["entries"] = [vars(entry) for entry in self.entries]
        write_json(Path(folder, RESULTS_FILE), {"format": FORMAT} | stored)
        write_report(self, Path(folder))


def load_results(folder: FilePath) -> Results:
    """Load the results that a study stored.

    Args:
        folder: The study's `out` folder, or the path of its results.json.

    Returns:
        The results as the study returned them.

    Raises:
        InputError: The file is unreadable, damaged, larger than 2 GiB or from a later release.
    """
    path = Path(folder, RESULTS_FILE) if Path(folder).is_dir() else Path(folder)
    stored = read_json(path, FORMAT, "Give a folder that compare, sweep or reproduce wrote.")
    with reporting_damage(path):
        results = Results(**stored | {"entries": [Entry(**entry) for entry in stored["entries"]]})
        for entry in results.entries:
            names = [*SCORES, *(name for name in OPTIONAL_SCORES if name in entry.scores)]
            entry.scores = {
                name: _parse_scores(name, entry.scores[name], results.seeds) for name in names
            }
            if len(entry.causes) not in (0, len(results.seeds)):
                raise ValueError("the causes of failure do not match the seeds")
            entry.causes = list(map(str, entry.causes))
            entry.limits = {
                name: [
                    [_float_or(low, -math.inf), _float_or(high, math.inf)] for low, high in channels
                ]
                for name, channels in entry.limits.items()
            }
    return results


def _parse_scores(name: str, values: list[Any], seeds: list[int]) -> list[float]:
    """Check that there is one score per seed, and turn each null into the worst possible score."""
    if len(values) != len(seeds) or not seeds:
        raise ValueError("the scores do not match the seeds")
    return [_float_or(value, -math.inf if name == "return" else math.inf) for value in values]


def _float_or(value: Any, default: float) -> float:
    return default if value is None else float(value)
