"""The one receding-horizon controller: limits, solvers and fault handling for every method."""

import copy
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from agents.control.limits import Limits
from agents.control.observer import Observer
from agents.control.problem import ControlProblem
from agents.control.program import Program
from agents.control.signals import Signals
from agents.control.solvers import SOLVERS, Solver
from agents.control.terminal import Continuation
from agents.curves import Curves
from agents.identification.coordinates import Coordinates
from agents.linalg import one_thread, stacked
from agents.predictor import Predictor
from ddpc_gym import DDPCWarning, Task
from ddpc_gym.checks import Array
from ddpc_gym.limits import jointly_limited

_ONE = np.ones(1)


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


@dataclass(slots=True)
class _Solution:
    program: Program
    theta: Array
    correction: Array | None
    status: str


def task_per_step(task: Task, stride: int) -> Task:
    """A step holds its input for `stride` samples, so its change may be that many times as large,
    and is paid for that much less often.
    """
    if stride == 1:
        return task
    return task.replace(rate_max=task.rate_max * stride, change_weight=task.change_weight / stride)


class Controller:
    """Solves the control problem at each step and returns the first input.

    Args:
        task: With limits and weights per sample of the plant.
        predictor: In the plant's units.
        terminal: Add the terminal cost, after a `tail` that is by default chosen to suit.
        window: The last [w_p, y_p] of the data, for a predictor with a state.

    Attributes:
        step_task: The task per step.
        theta: [observation, 1, state] of the last step.
        curves: Only a `CurvedController` has any.
        follows_input: They make the plan's rate or joint limits depend on the last input.
    """

    curves, follows_input = Curves(), False

    def __init__(
        self,
        task: Task,
        coordinates: Coordinates,
        predictor: Predictor,
        solver: str,
        terminal: bool = False,
        tail: int | None = None,
        window: Array | None = None,
    ) -> None:
        self.task, self.coordinates, self.solver = task.locked(), coordinates, solver
        self.step_task = task_per_step(self.task, coordinates.stride)
        self.observation_size = task.observation_size
        self.failures = 0
        self.theta: Array | None = None
        self._moved: dict[str, Array] = {}
        if terminal and tail is None:
            tail = Continuation(self.step_task, coordinates, predictor).tail_steps()
        movable = frozenset(["output"] if task.scheduled_bands else [])
        self.problem = ControlProblem(self.step_task, coordinates, predictor, tail, movable)
        self._solver_order = ["osqp"] if predictor.sparse else sorted(SOLVERS, key=solver.__ne__)
        self._inputs, self._scheduled = task.inputs, task.scheduled_bands
        self._joint = [] if task.joint_limits is None else task.joint_limits[:, :-1].tolist()
        self._last_input = slice((task.past - 1) * task.inputs, task.past * task.inputs)
        self._solution: _Solution | None = None
        self._failed_steps = 0
        self._applied: list[float] = []
        self.observer: Observer | None = None
        self.use(predictor)
        if predictor.states:
            assert window is not None
            self.observer = Observer(task, coordinates, predictor, window)

    @property
    def terminal(self) -> bool:
        return self.problem.tail is not None

    @property
    def is_limited(self) -> bool:
        """Whether a limit shaped the last plan."""
        return self._solution is None or self._solution.status != "unconstrained"

    def use(self, predictor: Predictor) -> None:
        """Control with this predictor, given in the plant's units, from now on."""
        self.program = self.problem.condense(predictor)
        self.predictor = predictor
        self._solvers: dict[str, Solver] = {}
        vars(self).pop("one_step", None)
        if self.observer:
            self.observer.use(predictor)

    def changed(
        self, task: Task, predictor: Predictor, terminal: bool, tail: int | None = None
    ) -> "Controller":
        """Another controller that goes on from this one's state."""
        window = self.observer.window.values if self.observer else None
        other = self._like(task, predictor, terminal, tail, window)
        other.failures, other.theta = self.failures, self.theta
        if self.observer and other.observer:
            other.observer.take_over(self.observer)
        return other

    def twin(self) -> "Controller":
        """One with the same program and no history, for simulations."""
        other = copy.copy(self)
        other.failures, other.theta, other._solution, other._applied = 0, None, None, []
        if self.observer:
            other.observer = copy.copy(self.observer)
            other.observer.window = copy.copy(self.observer.window)
            other.observer.restart()
        return other

    def make_movable(self, *kinds: str) -> None:
        """Give the program rows for "input" or "output" limits on every channel."""
        problem = self.problem
        if missing := {kind for kind in kinds if not problem.limited[kind].all()}:
            movable = problem.movable | missing
            with one_thread():
                self.problem = ControlProblem(
                    problem.task, self.coordinates, self.predictor, problem.tail, movable
                )
                self.use(self.predictor)

    @contextmanager
    def limited_to(self, rows: dict[str, Array]) -> Iterator[None]:
        """Within the block, these rows by step replace the task's limits or price of that name."""
        self._moved = rows
        try:
            yield
        finally:
            self._moved = {}

    def act(self, obs: Array) -> Array:
        """The next input for a checked observation."""
        theta = self.observer.theta(obs) if self.observer else np.concatenate((obs, _ONE))
        self.theta, previous = theta, obs[self._last_input].tolist()
        limits = self._moved_limits(obs) if self._moved or self._scheduled else None
        program, inputs = self.program, self._inputs
        values = program.gain.dot(theta)
        first, margins = values[:inputs], values[inputs:]
        correction, status = None, "unconstrained"
        if limits is not None:
            if (prices := self._moved.get("input_price")) is not None:
                correction = self.problem.price_correction(program, prices)
            margins = self._margins(limits, theta, correction)
        if margins.size and (program.sparse or not margins[margins.argmin()] >= 0.0):
            correction, status = self._solve(margins, theta, previous, limits, correction)
        if correction is not None:
            first = first + program.plan_correction[:inputs].dot(correction)
        wanted = first.tolist()
        if status == "failed" or not math.isfinite(sum(wanted)):
            wanted = self._fall_back(previous)
        else:
            self._solution, self._failed_steps = _Solution(program, theta, correction, status), 0
        if limits is None:
            self._applied = self.step_task.limit(wanted, previous)
        else:
            now = np.column_stack([limits.input_min[0], limits.input_max[0], limits.rate_max[0]])
            joint = self._joint_rows(limits)
            self._applied = jointly_limited(wanted, previous, now.tolist(), joint) or wanted
        return np.array(self._applied)

    @cached_property
    def one_step(self) -> Array:
        """The matrix from [theta, w_k] to the predicted y_k, with w_k held over the horizon."""
        response = self.predictor.response[: self.task.outputs]
        task, signals = self.task, Signals(self.task, self.predictor.states)
        window = stacked(signals.w_past, signals.y_past)
        planned = slice(len(window), len(signals.z) - 1)
        of_theta = response[:, : len(window)] @ window + response[:, [planned.stop]] @ signals.one
        if len(signals.state):
            of_theta += response[:, -len(signals.state) :] @ signals.state
        of_w = response[:, planned].reshape(task.outputs, task.future, -1).sum(axis=-2)
        return np.concatenate([of_theta, of_w], axis=-1)

    @property
    def plan(self) -> Plan | None:
        """Worked out on demand, so that a step pays for its first input alone."""
        if not self._applied:
            return None
        task = self.task
        if self._solution is None:
            unknown = np.full((task.future, task.outputs), np.nan)
            return Plan(np.tile(self._applied, (task.future, 1)), unknown, "failed")
        inputs, outputs = self._rest_of_solution()
        inputs[0] = self._applied
        return Plan(inputs, outputs, "failed" if self._failed_steps else self._solution.status)

    def _like(self, task: Task, predictor: Predictor, *rest: Any) -> "Controller":
        return Controller(task, self.coordinates, predictor, self.solver, *rest)

    def _joint_rows(self, limits: Limits) -> list[list[float]]:
        return [[*a, b] for a, b in zip(self._joint, limits.joint_max[0].tolist(), strict=True)]

    def _moved_limits(self, obs: Array) -> Limits:
        moved = dict(self._moved)
        if self._scheduled:
            moved["output_min"], moved["output_max"] = self.task.bands(obs)
        self.make_movable(*{name.partition("_")[0] for name in moved} & {"input", "output"})
        moved.pop("input_price", None)
        return self.problem.limits.moved(**moved)

    def _margins(self, limits: Limits, theta: Array, priced: Array | None) -> Array:
        values = self.program.values.dot(theta)
        if priced is not None:
            values += self.program.constraints.dot(priced)
        lower, upper = self.problem.bounds(limits)
        margins = np.stack([-values, values])
        margins[0, : len(upper)] += upper
        margins[1, : len(lower)] -= lower
        return margins.ravel()

    def _solve(
        self,
        margins: Array,
        theta: Array,
        previous: list[float],
        limits: Limits | None,
        priced: Array | None,
    ) -> tuple[Array | None, str]:
        if limits is not None or self.step_task.limit(previous, previous) != previous:
            limits = limits or self.problem.limits
            reachable = limits.reachable_from(previous, self._joint_rows(limits))
            if reachable is not limits:
                margins = self._margins(reachable, theta, priced)
        half = len(margins) // 2
        upper, lower = margins[:half], -margins[half:]
        for name in self._solver_order:
            if name not in self._solvers:
                self._solvers[name] = SOLVERS[name](self.program)
            if (correction := self._solvers[name].solve(lower, upper)) is not None:
                return correction if priced is None else correction + priced, name
        return None, "failed"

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
        wanted = self._rest_of_solution()[0][0].tolist() if self._solution else previous
        return wanted if math.isfinite(sum(wanted)) else previous

    def _rest_of_solution(self) -> tuple[Array, Array]:
        """The last good plan from the present step on, with its final sample held."""
        assert self._solution is not None
        solution = self._solution
        values = solution.program.plan_gain @ solution.theta
        if solution.correction is not None:
            values += solution.program.plan_correction @ solution.correction
        future = self.task.future
        steps = (np.arange(future) + self._failed_steps).clip(max=future - 1)
        inputs, outputs = np.split(values, [future * self._inputs])
        return inputs.reshape(future, -1)[steps], outputs.reshape(future, -1)[steps]

    def __getstate__(self) -> dict[str, Any]:
        # Solvers hold C memory. They are set up again when next needed.
        return vars(self) | {"_solvers": {}}
