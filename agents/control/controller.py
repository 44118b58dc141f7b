"""The one receding-horizon controller: limits, solvers and fault handling for every method."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from agents.control.problem import ControlProblem, Program
from agents.control.solvers import SOLVERS, Solver
from agents.identification.coordinates import Coordinates
from agents.predictor import Predictor
from ddpc_gym import DDPCWarning
from ddpc_gym.checks import Array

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


class Controller:
    """Solves the control problem at each step and returns the first input."""

    def __init__(self, coordinates: Coordinates, predictor: Predictor, solver: str) -> None:
        task = self.task = coordinates.task
        self.coordinates = coordinates
        self.observation_size = task.observation_size
        self.failures = 0
        self._problem = ControlProblem(coordinates, predictor.states)
        self._solver_order = ["osqp"] if predictor.sparse else sorted(SOLVERS, key=solver.__ne__)
        self._inputs = task.inputs
        self._last_input = slice((task.past - 1) * task.inputs, task.past * task.inputs)
        self._solution: tuple[Program, Array, Array | None, str] | None = None
        self._failed_steps = 0
        self._applied: list[float] = []
        self.use(predictor)

    def use(self, predictor: Predictor) -> None:
        """Control with this predictor, given in the plant's units, from now on."""
        self._program = self._problem.condense(predictor)
        self.predictor = predictor
        self._solvers: dict[str, Solver] = {}

    def act(self, obs: Array, tail: Array = _ONE) -> Array:
        """The next input for a checked observation. `tail` is [1, the predictor's state]."""
        program, inputs = self._program, self._inputs
        theta = np.concatenate((obs, tail))
        values = program.gain.dot(theta)
        first, margins = values[:inputs], values[inputs:]
        previous = obs[self._last_input].tolist()
        correction, status = None, "unconstrained"
        if margins.size and (program.sparse or not margins[margins.argmin()] >= 0.0):
            correction, status = self._solve(margins, previous)
            if correction is not None:
                first = first + program.plan_correction[:inputs].dot(correction)
        wanted = first.tolist()
        if status == "failed" or not math.isfinite(sum(wanted)):
            wanted = self._fall_back(previous)
        else:
            self._solution, self._failed_steps = (program, theta, correction, status), 0
        self._applied = self.task.limit(wanted, previous)
        return np.array(self._applied)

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
        return Plan(inputs, outputs, "failed" if self._failed_steps else self._solution[3])

    def _solve(self, margins: Array, previous: list[float]) -> tuple[Array | None, str]:
        half = len(margins) // 2
        upper, lower = margins[:half], -margins[half:]
        if (reachable := self.task.limit(previous, previous)) != previous:
            # The last input broke its limits, so the first move may be as large as the way back.
            jump = (np.array(reachable) - previous) / self.coordinates.u_scale
            rate = self.task.rate_max / self.coordinates.u_scale
            excess = (np.abs(jump) * (1 + 1e-9) - rate).clip(min=0.0)[np.isfinite(rate)]
            upper[: len(excess)] += excess
            lower[: len(excess)] -= excess
        for name in self._solver_order:
            if name not in self._solvers:
                self._solvers[name] = SOLVERS[name](self._program)
            if (correction := self._solvers[name].solve(lower, upper)) is not None:
                return correction, name
        return None, "failed"

    def _fall_back(self, previous: list[float]) -> list[float]:
        self.failures += 1
        self._failed_steps += 1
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
        program, theta, correction, _ = self._solution
        values = program.plan_gain @ theta
        if correction is not None:
            values += program.plan_correction @ correction
        future = self.task.future
        steps = (np.arange(future) + self._failed_steps).clip(max=future - 1)
        inputs, outputs = np.split(values, [future * self._inputs])
        return inputs.reshape(future, -1)[steps], outputs.reshape(future, -1)[steps]

    def __getstate__(self) -> dict[str, Any]:
        # Solvers hold C memory. They are set up again when next needed.
        return vars(self) | {"_solvers": {}}
