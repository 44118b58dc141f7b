"""A study as data, from which its tables and its report are made."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from evaluation.benchmark.ranking.entries import Entry
from evaluation.benchmark.ranking.leaderboard import ranked_rows

FORMAT = 3


@dataclass(repr=False)
class Record:
    """All that a study stores.

    Attributes:
        kind: "compare", "sweep" or "reproduce".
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
        return ranked_rows(self.entries)
