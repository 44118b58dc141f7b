"""What every receding-horizon controller shares: its task, its limits and its fallback."""

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from agents.control.limits import Limits
from agents.control.observer import Observer
from agents.control.optimisers.solvers import SOLVERS
from agents.models.hammerstein_wiener import HammersteinWiener
from agents.models.scaling import SignalScaling
from ddpc_gym import DDPCWarning, Task
from ddpc_gym.checks import Array
from ddpc_gym.limits import jointly_limited


@dataclass(frozen=True)
class Plan:
    """The last step's solution.

    Attributes:
        inputs: Planned inputs, in shape (future, inputs); the first row is what `act` returned.
        outputs: Predicted outputs, in shape (future, outputs).
        status: "unconstrained" if no limit was active; "daqp" or "osqp" for the solver that found
            the optimum; "failed" if none did, and the plan is the rest of the last good one.
    """

    inputs: Array
    outputs: Array
    status: str


def task_per_step(task: Task, stride: int) -> Task:
    """A step holds its input for `stride` samples, so its change may be that many times as large,
    and is paid for that much less often.
    """
    if stride == 1:
        return task
    return task.replace(rate_max=task.rate_max * stride, change_weight=task.change_weight / stride)


class RecedingHorizon(ABC):
    """Plans at each step, and returns the first input.

    Args:
        task: With limits and weights per sample of the plant.

    Attributes:
        step_task: The task per step.
        steps: Those of a plan, with its tail.
        theta: What the last step knew. It begins with the observation.
        curves: Only a `HammersteinWienerController` has any.
    """

    curves, steps = HammersteinWiener(), 0

    def __init__(self, task: Task, scaling: SignalScaling, solver: str) -> None:
        self.task, self.scaling, self.solver = task.locked(), scaling, solver
        self.step_task = task_per_step(self.task, scaling.stride)
        self.observation_size = task.observation_size
        self.failures = 0
        self.theta: Array | None = None
        self.observer: Observer | None = None
        self._moved: dict[str, Array] = {}
        self._solver_order = sorted(SOLVERS, key=solver.__ne__)
        self._inputs, self._scheduled = task.inputs, task.scheduled_bands
        self._joint = [] if task.joint_limits is None else task.joint_limits[:, :-1].tolist()
        self._last_input = slice((task.past - 1) * task.inputs, task.past * task.inputs)
        self._failed_steps = 0
        self._applied: list[float] = []

    @abstractmethod
    def act(self, obs: Array) -> Array:
        """The next input for a checked observation."""

    @property
    @abstractmethod
    def chosen(self) -> dict[str, Any]:
        """What was chosen from the data."""

    @abstractmethod
    def predicted(self, w_past: Array, y_past: Array, w: Array) -> Array:
        """The outputs under w = [u, d], with all signals by (lane, time, channel)."""

    @abstractmethod
    def expected(self, regressors: Array) -> Array:
        """The predicted y_k, for rows [theta, w_k]."""

    @abstractmethod
    def retuned(self, task: Task) -> "RecedingHorizon":
        """Another controller on the same predictor, with other limits and weights."""

    def restart(self) -> None:
        """The next observation does not continue the last."""
        if self.observer:
            self.observer.restart()

    @contextmanager
    def limited_to(self, rows: dict[str, Array]) -> Iterator[None]:
        """Within the block, these rows by step replace the task's limits or price of that name."""
        self._moved = rows
        try:
            yield
        finally:
            self._moved = {}

    @property
    def plan(self) -> Plan | None:
        """Worked out on demand, so that a step pays for its first input alone."""
        if not self._applied:
            return None
        if (plan := self._rest_of_plan()) is None:
            unknown = np.full((self.task.future, self.task.outputs), np.nan)
            return Plan(np.tile(self._applied, (self.task.future, 1)), unknown, "failed")
        plan.inputs[0] = self._applied
        return plan

    @abstractmethod
    def _last_plan(self) -> tuple[Array, Array, str] | None:
        """The inputs, outputs and status of the last step that found a plan."""

    def _rest_of_plan(self) -> Plan | None:
        """The last good plan from the present step on, with its final sample held."""
        if (last := self._last_plan()) is None:
            return None
        inputs, outputs, status = last
        steps = (np.arange(self.task.future) + self._failed_steps).clip(max=self.task.future - 1)
        return Plan(inputs[steps], outputs[steps], "failed" if self._failed_steps else status)

    def _movable(self) -> frozenset[str]:
        """Which of the "input" and "output" limits differ from the task's at this step."""
        kinds = {name.partition("_")[0] for name in self._moved} & {"input", "output"}
        return frozenset(kinds | {"output"} if self._scheduled else kinds)

    def _moved_limits(self, obs: Array, task_limits: Limits) -> Limits | None:
        if not (self._moved or self._scheduled):
            return None
        moved = {name: rows for name, rows in self._moved.items() if name != "input_price"}
        if self._scheduled:
            moved["output_min"], moved["output_max"] = self.task.bands(obs)
        return task_limits.moved(**moved)

    def _joint_rows(self, limits: Limits) -> list[list[float]]:
        return [[*a, b] for a, b in zip(self._joint, limits.joint_max[0].tolist(), strict=True)]

    def _apply(self, wanted: list[float], previous: list[float], limits: Limits | None) -> Array:
        """The hard limits hold in floating point, whatever the solver's tolerance."""
        if limits is None:
            self._applied = self.step_task.limit(wanted, previous)
        else:
            now = np.column_stack([limits.input_min[0], limits.input_max[0], limits.rate_max[0]])
            joint = self._joint_rows(limits)
            self._applied = jointly_limited(wanted, previous, now.tolist(), joint) or wanted
        return np.array(self._applied)

    def _fall_back(self, previous: list[float]) -> list[float]:
        self.failures += 1
        self._failed_steps += 1
        if self.observer and not np.isfinite(self.observer.state).all():
            self.observer.restart()
        if self.failures == 1:
            warnings.warn(
                "No solver found the optimum, so the next input of the last plan is applied. "
                "Further failures are counted in agent.failures.",
                DDPCWarning,
                stacklevel=4,
            )
        plan = self._rest_of_plan()
        wanted = plan.inputs[0].tolist() if plan else previous
        return wanted if math.isfinite(sum(wanted)) else previous
