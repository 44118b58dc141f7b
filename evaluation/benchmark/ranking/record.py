"""The data of a finished benchmark study, from which its tables and its report are made.

`Record` is the base class of the public `Results`, which adds printing and writing. Keeping the
data apart lets the tables and figures use it without a circular import.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from evaluation.benchmark.ranking.entries import Entry
from evaluation.benchmark.ranking.leaderboard import ranked_rows

# This is the version of the format of results.json. A file with a higher one is refused.
FORMAT = 4


@dataclass(repr=False)
class Record:
    """Everything that a study stores in results.json.

    Attributes:
        kind: "compare", "sweep" or "reproduce".
        command: The command line, or a description of the call.
        seeds: The seeds on which every agent ran.
        versions: The versions of Python, ddpc-gym and its numerical libraries, by name.
        entries: The scores seed by seed, for each agent, scenario and sweep point.
        notes: Messages about agents that failed, warned or could not take part.
        seconds: The study's wall-clock time in seconds.
        reused: The number of episodes that were found stored, and not run again.
        equivalence: The largest absolute difference between IV-DeePC's and SPC's inputs. None
            except from `reproduce`.
        paper: The name of the study that `reproduce` ran.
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
    paper: str = "iv-deepc"

    @cached_property
    def rows(self) -> list[dict[str, Any]]:
        """The leaderboard: one summary per entry, best first within each scenario and point."""
        return ranked_rows(self.entries)
