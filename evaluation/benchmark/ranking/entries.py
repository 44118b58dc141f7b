"""The benchmark's raw scores: one agent's results on one scenario, seed by seed.

The runner builds an `Entry` from an agent's episodes, results.json stores it, and the leaderboard
and the figures summarise it. The "oracle" is the baseline, an MPC with the true model that runs on
the same seeds. `Episode` defines the individual scores.
"""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

from evaluation.metrics import failure_threshold

SCORES = ("error", "vs_oracle", "paper_error", "effort", "violation", "step_seconds")
# A results.json of format 1 lacks these scores. "energy" and "discomfort" exist only for scenarios
# that rank agents by energy, and "return" for those that rank by an environment's summed reward.
# The last two exist only for agents that can predict.
OPTIONAL_SCORES = ("cost", "energy", "discomfort", "return", "prediction", "prediction_error")


@dataclass
class Entry:
    """The scores of one agent on one scenario, at one point of a sweep, over all seeds.

    Attributes:
        scenario: The scenario's name.
        agent: The agent's label.
        study: The name of the sweep that the entry belongs to, or "" on a plain leaderboard.
        point: The values of the swept settings, by name.
        learning: What the agent learnt from: "true model", "linearised model", "given model",
            "excitation", "closed loop" or "training".
        samples: The number of plant samples used to learn.
        scores: One value per seed for each of `SCORES`, and for the optional scores that apply. A
            value is infinitely bad where the agent raised. "vs_oracle", "cost" and "prediction" are
            the error, the cost and the prediction error divided by the oracle's.
        fallbacks: The number of steps, over all seeds, at which the agent's solvers failed.
        curve: A trained policy's learning curve, as rows of [steps, vs_oracle or return].
        traces: The signals of the first episodes, as in `Episode.trace`.
        limits: [lower, upper] for each channel of "u" and of "y".
        without_oracle: The indices into the seeds at which the oracle failed or does not exist.
        causes: Why each episode failed, as in `Episode.cause`. A file before format 4 has none.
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
    causes: list[str] = field(default_factory=list)

    @property
    def failed(self) -> list[bool]:
        """Whether each episode failed. If energy or return ranks, only an infinite error does."""
        threshold = failure_threshold({"energy", "return"}.isdisjoint(self.scores))
        return [error > threshold for error in self.scores["error"]]

    @property
    def why_failed(self) -> str:
        """The most frequent cause of failure, or "" if none is known."""
        causes = Counter(filter(None, self.causes)).most_common()
        return "mostly " * (len(causes) > 1) + causes[0][0] if causes else ""

    @property
    def losses(self) -> list[float]:
        """The score that agents are compared by, per seed: the error, or minus the return."""
        if "return" in self.scores:
            return [-value for value in self.scores["return"]]
        return self.scores["error"]

    def ratios(self, name: str = "vs_oracle") -> list[float]:
        """The values of a score relative to the oracle's, on the seeds where the oracle worked."""
        lacking = set(self.without_oracle)
        return [value for place, value in enumerate(self.scores[name]) if place not in lacking]
