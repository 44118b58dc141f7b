"""What a design rests on, and what else follows from that: the model, its paths and a PID.

Each is worked out when it is first asked for, so whoever only runs the controller does not wait.
"""

from dataclasses import dataclass
from functools import cached_property

from agents import PredictiveAgent
from agents.linalg import one_thread
from ddpc_gym import Trajectory
from evaluation.commissioning.design.explanation import Facts
from evaluation.commissioning.design.linear_model import LinearModel, linear_model
from evaluation.commissioning.design.path_facts import Paths, path_facts
from evaluation.commissioning.design.performance import Ceilings
from evaluation.commissioning.design.pid_design import PidDesign, designed_pid
from evaluation.commissioning.design.pid_facts import comparison, pid_facts
from evaluation.commissioning.design.specification import Specification
from evaluation.commissioning.modelling.causality import dependent_inputs
from evaluation.commissioning.modelling.paths import summarised_paths
from evaluation.commissioning.procedure import table
from evaluation.commissioning.review import Review

_NO_MOVES = "an input has no moves of its own, so the log does not show the plant"


@dataclass(frozen=True)
class Basis:
    """`experiments` are in the user's units. `agent` and `review` are the predictive loop's."""

    spec: Specification
    bounds: Ceilings
    experiments: list[Trajectory]
    agent: PredictiveAgent
    review: Review

    @cached_property
    def model(self) -> LinearModel:
        return linear_model(self.spec, self._sample_time)

    @cached_property
    def paths(self) -> Paths:
        spec, task = self.spec, self.spec.task
        if self._shows_no_plant:
            return [[_NO_MOVES] * (task.inputs + task.disturbances) for _ in range(task.outputs)]
        with one_thread():
            return summarised_paths(spec.experiments, spec.models, spec.curves, self._sample_time)

    @cached_property
    def pid(self) -> PidDesign:
        if self._shows_no_plant:
            return PidDesign(refused=dict.fromkeys(("pi", "pid"), f"{_NO_MOVES.capitalize()}."))
        with one_thread():
            return designed_pid(self.spec, self.bounds, self.experiments, self.agent, self.review)

    @property
    def path_facts(self) -> Facts:
        return path_facts(self.paths, self.agent.channels)

    @property
    def pid_facts(self) -> Facts:
        return pid_facts(self.pid, self.agent, self.review)

    def __str__(self) -> str:
        compared = [("Compared", said, "")] if (said := comparison(self.pid)) else []
        return "\n\n".join(
            table(rows, 17, 100) for rows in (self.path_facts, self.pid_facts + compared)
        )

    @property
    def _sample_time(self) -> float:
        return self.agent.channels.sample_time or 1.0

    @cached_property
    def _shows_no_plant(self) -> bool:
        return self.review.verdict == "stop" and bool(dependent_inputs(self.experiments))
