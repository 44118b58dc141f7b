"""The base class of the linear and the nonlinear model predictive controllers.

A receding-horizon controller plans the inputs over a horizon at each step, and applies only the
first. Subclasses do the optimisation. This module holds what they share: the task, limits that
change at run time, the final saturation of the input, and the fallback. When no solver succeeds,
the fallback applies the next input of the last good plan. Every `PredictiveAgent` runs one such
controller, and shows its last solution to the user as a `Plan`.
"""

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
from ddpc_gym.limits import saturate_jointly


@dataclass(frozen=True)
class Plan:
    """The solution that a predictive agent found at its last step, as given by `agent.plan`.

    Signals are in the plant's units. Each row is one step of the controller, starting with the
    present one.

    Attributes:
        inputs: The planned inputs, in shape (future, inputs). The first row is what `act` returned.
        outputs: The predicted outputs, in shape (future, outputs). They are NaN if no step has
            found a plan yet.
        status: "unconstrained" if no limit was active; "daqp" or "osqp" for the solver that found
            the optimum; "failed" if none did. A failed plan is the rest of the last good one, with
            its final row repeated.
    """

    inputs: Array
    outputs: Array
    status: str


def task_per_step(task: Task, stride: int) -> Task:
    """Convert a task from samples of the plant to controller steps of `stride` samples.

    A step holds its input for `stride` samples. Its change may therefore be that many times as
    large, and the change's weight is divided by `stride` because it is paid that much less often.
    """
    if stride == 1:
        return task
    return task.replace(rate_max=task.rate_max * stride, change_weight=task.change_weight / stride)


class RecedingHorizon(ABC):
    """A controller that plans over a horizon at each step and returns the first input.

    Args:
        task: The horizons, with limits and weights per sample of the plant.
        scaling: The signals' scales and centres in the fitted data, and the samples per step.
        solver: The QP solver to try first, "daqp" or "osqp". The other one is the fallback.

    Attributes:
        step_task: The task with limits and weights per controller step.
        steps: The number of steps in a plan, including any between horizon and terminal cost.
        theta: The parameter vector of the last step, which begins with the observation.
        failures: The number of steps at which no solver succeeded.
        observer: The state estimator, if the controller has a linear predictor with a state.
        curves: The static nonlinearities. Only a `HammersteinWienerController` has any.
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
        """Return the next input, in shape (inputs,), for a validated observation."""

    @property
    @abstractmethod
    def chosen(self) -> dict[str, Any]:
        """The settings in use, such as orders and weights chosen from the data, by name."""

    @abstractmethod
    def predicted(self, w_past: Array, y_past: Array, w: Array) -> Array:
        """Predict the outputs that follow a past window under the future w.

        w = [u, d] holds the inputs and measured disturbances. All signals have the shape
        (batch, time, channel).
        """

    @abstractmethod
    def expected(self, regressors: Array) -> Array:
        """Return the one-step prediction of y_k for each row [theta, w_k] of `regressors`."""

    @abstractmethod
    def retuned(self, task: Task) -> "RecedingHorizon":
        """Return a controller on the same predictor, with the limits and weights of `task`."""

    def restart(self) -> None:
        """Treat the next observation as the start of a new run."""
        if self.observer:
            self.observer.restart()

    @contextmanager
    def limited_to(self, rows: dict[str, Array]) -> Iterator[None]:
        """Override limits or the input price within a `with` block.

        `rows` maps "input_price" or a field of `Limits`, such as "input_max", to an array of shape
        (steps, channel). Its last row is held for the rest of the plan.
        """
        self._moved = rows
        try:
            yield
        finally:
            self._moved = {}

    @property
    def plan(self) -> Plan | None:
        """The last step's plan, or None before the first step.

        The plan is computed on demand, so that a step pays for its first input alone.
        """
        if not self._applied:
            return None
        if (plan := self._rest_of_plan()) is None:
            unknown = np.full((self.task.future, self.task.outputs), np.nan)
            return Plan(np.tile(self._applied, (self.task.future, 1)), unknown, "failed")
        plan.inputs[0] = self._applied
        return plan

    @abstractmethod
    def _last_plan(self) -> tuple[Array, Array, str] | None:
        """Return the inputs, outputs and status of the last step that found a plan."""

    def _rest_of_plan(self) -> Plan | None:
        """Return the last good plan from the present step on, with its final sample held."""
        if (last := self._last_plan()) is None:
            return None
        inputs, outputs, status = last
        steps = (np.arange(self.task.future) + self._failed_steps).clip(max=self.task.future - 1)
        return Plan(inputs[steps], outputs[steps], "failed" if self._failed_steps else status)

    def _movable(self) -> frozenset[str]:
        """Return which kinds of limit, "input" or "output", are overridden at this step."""
        kinds = {name.partition("_")[0] for name in self._moved} & {"input", "output"}
        return frozenset(kinds | {"output"} if self._scheduled else kinds)

    def _moved_limits(self, obs: Array, task_limits: Limits) -> Limits | None:
        """Return the limits with this step's overrides and output schedule; None without either."""
        if not (self._moved or self._scheduled):
            return None
        moved = {name: rows for name, rows in self._moved.items() if name != "input_price"}
        if self._scheduled:
            moved["output_min"], moved["output_max"] = self.task.bands(obs)
        return task_limits.moved(**moved)

    def _joint_rows(self, limits: Limits) -> list[list[float]]:
        """Return a row [a, b] for each joint limit a u <= b at the present step."""
        return [[*a, b] for a, b in zip(self._joint, limits.joint_max[0].tolist(), strict=True)]

    def _apply(self, wanted: list[float], previous: list[float], limits: Limits | None) -> Array:
        """Saturate and record the input, so that hard limits hold despite solver tolerances."""
        if limits is None:
            self._applied = self.step_task.limit(wanted, previous)
        else:
            now = np.column_stack([limits.input_min[0], limits.input_max[0], limits.rate_max[0]])
            joint = self._joint_rows(limits)
            self._applied = saturate_jointly(wanted, previous, now.tolist(), joint) or wanted
        return np.array(self._applied)

    def _fall_back(self, previous: list[float]) -> list[float]:
        """Count a failed step, and return the next input of the last good plan.

        The previous input is held if there is no such plan. Only the first failure warns.
        """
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
