"""The by-products of a design: its linear model, low-order process models, and a PI and a PID.

Each is evaluated lazily and cached, so a caller who only runs the controller does not wait for
them. Only those that might bear on the verdict are computed at once. The command line prints them
all, so there the expensive ones start early, in forked processes on spare cores (see
`ddpc_gym.forks`). A path leads from one input or measured disturbance to one output.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

from agents import PredictiveAgent
from agents.identification.diagnostics.causality import dependent_inputs
from agents.identification.process.summaries import summarised_paths
from agents.linalg import one_thread
from agents.tuning.mpc import Choice
from agents.tuning.specification import Specification
from ddpc_gym import Trajectory
from ddpc_gym.forks import Job, T, start_job
from evaluation.commissioning.design.channel_text import Paths, path_facts
from evaluation.commissioning.design.explanation import Facts
from evaluation.commissioning.design.linear_model import LinearModel, linear_model
from evaluation.commissioning.design.path_findings import vague_path_findings
from evaluation.commissioning.design.pid_contest import loss_finding, may_lose
from evaluation.commissioning.design.pid_design import PidDesign, design_pid
from evaluation.commissioning.design.pid_text import comparison, pid_code, pid_facts
from evaluation.commissioning.procedure import table
from evaluation.commissioning.review import Review
from evaluation.commissioning.review.advice import Finding

_NO_MOVES = "an input has no moves of its own, so the log does not show the plant"


def start_path_fits(spec: Specification, sample_time: float) -> Job[Paths]:
    """Start fitting the paths' process models, and return a function that gives the result.

    They do not depend on the controller, so they can be fitted while it is tuned.
    """
    import scipy.optimize  # noqa: F401  # loaded once here, and not again in each fork

    models, curves = spec.models, spec.plant.curves
    return _start(summarised_paths, spec.plant.experiments, models, curves, sample_time)


def _start(function: Callable[..., T], *arguments: Any) -> Job[T]:
    """Start a call with single-threaded linear algebra on a spare core, or else defer it."""
    return start_job(partial(_on_one_thread, function, *arguments))


def _on_one_thread(function: Callable[..., T], *arguments: Any) -> T:
    with one_thread():
        return function(*arguments)


class Supplements:
    """The lazily computed by-products of one design. Printing it gives the paths and the PID.

    Args:
        spec: The identified plant and the user's requirements.
        choice: The predictive loop's tuning, whose robustness bounds the PID must keep too.
        experiments: The log in the user's units.
        agent: The designed predictive controller.
        review: The review of that controller.
        paths: The job from `start_path_fits`.
    """

    def __init__(
        self,
        spec: Specification,
        choice: Choice,
        experiments: list[Trajectory],
        agent: PredictiveAgent,
        review: Review,
        paths: Job[Paths],
    ) -> None:
        self.spec, self.agent, self.review, self._experiments = spec, agent, review, experiments
        self._paths, self._choice = paths, choice
        self._pid = _start(design_pid, spec, choice.bounds, experiments, agent, review)

    def final_review(self) -> Review:
        """Return the predictive loop's review, with "caution" if a by-product speaks against it.

        That is a PI or PID that clearly beats it, or a process model whose gain is barely known.
        """
        review, found = self.review, list[Finding]()
        if review.verdict != "stop" and _on_one_thread(may_lose, self.spec, self._choice):
            found += filter(None, [loss_finding(self.pid, self.spec, review)])
        if review.verdict == "go":
            found += vague_path_findings(self.spec, self.agent.channels, lambda: self.paths)
        if not found:
            return review
        others = review.reasons[review.verdict == "go" :]  # a "go" opens by saying that it holds
        return replace(review, verdict="caution", reasons=[f.reason for f in found] + others)

    @cached_property
    def model(self) -> LinearModel:
        return linear_model(self.spec, self.agent.channels.sample_time or 1.0)

    @cached_property
    def paths(self) -> Paths:
        task = self.spec.task
        if self._shows_no_plant:
            return [[_NO_MOVES] * (task.inputs + task.disturbances) for _ in range(task.outputs)]
        return self._paths()

    @cached_property
    def pid(self) -> PidDesign:
        if self._shows_no_plant:
            return PidDesign(refused=dict.fromkeys(("pi", "pid"), f"{_NO_MOVES.capitalize()}."))
        return self._pid()

    @property
    def path_facts(self) -> Facts:
        return path_facts(self.paths, self.agent.channels)

    @property
    def pid_facts(self) -> Facts:
        return pid_facts(self.pid, self.agent, self.review)

    @property
    def pid_code(self) -> dict[str, str]:
        """The source of the PI and the PID, by the name of its language."""
        code = pid_code(self.pid, self.agent.channels)
        return {language.title(): source for language, source in code.items()}

    def __str__(self) -> str:
        compared = [("Compared", text, "")] if (text := comparison(self.pid)) else []
        tables = [table(rows, 17, 100) for rows in (self.path_facts, self.pid_facts + compared)]
        code = [f"In {name}:\n\n{source.rstrip()}" for name, source in self.pid_code.items()]
        return "\n\n".join(tables + code)

    @cached_property
    def _shows_no_plant(self) -> bool:
        """Whether an input only follows the outputs, so that the models are not of the plant."""
        return self.review.verdict == "stop" and bool(dependent_inputs(self._experiments))
