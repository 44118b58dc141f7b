"""One agent's scores on one scenario."""

from dataclasses import dataclass, field
from typing import Any

SCORES = ("error", "vs_oracle", "paper_error", "effort", "violation", "step_seconds")
# Results of format 1 lack these. The last three belong to tasks that rank by energy or by return.
OPTIONAL_SCORES = ("cost", "energy", "discomfort", "return")


@dataclass
class Entry:
    """One agent on one scenario, at one point of a sweep, over all seeds.

    Attributes:
        study: The sweep that it belongs to, or "" on a leaderboard.
        point: The swept settings.
        learning: "true model", "linearised model", "excitation", "closed loop" or "training".
        samples: Plant samples used to learn.
        scores: For each of `SCORES`, one value per seed. Infinite where the agent raised.
            `cost` is relative to the oracle's.
        fallbacks: Steps, over all seeds, at which its solvers failed.
        curve: A policy's validation scores during training, as [steps, vs_oracle or return].
        traces: The signals of the first episodes.
        limits: [lower, upper] of each of the "u" and "y" channels.
        without_oracle: The places among the seeds at which the oracle failed, or is lacking.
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
    without_oracle: list[int] = field(default_factory=list)

    @property
    def losses(self) -> list[float]:
        """What agents are compared by, seed by seed. Lower is better."""
        if "return" in self.scores:
            return [-value for value in self.scores["return"]]
        return self.scores["error"]

    def ratios(self, name: str = "vs_oracle") -> list[float]:
        """A score that is relative to the oracle, on the seeds on which there is one."""
        lacking = set(self.without_oracle)
        return [value for place, value in enumerate(self.scores[name]) if place not in lacking]
