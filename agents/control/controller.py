"""Linear model predictive control (MPC), shared by every method with a linear predictor.

SPC, DeePC and the other linear methods differ only in the `Predictor` that they hand to this
controller. `ControlProblem` condenses the predictor and the task into a quadratic program (QP)
once. At each step, the unconstrained optimum and its margins to all limits are then linear in the
parameter vector theta = [observation, 1, the predictor's state]:

    [first input, margins] = gain theta

If no margin is negative, that input is optimal and no solver runs. Otherwise DAQP or OSQP finds the
correction d that restores the limits at minimum cost. A 1-norm penalty always needs OSQP.
"""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from agents.control.limits import Limits
from agents.control.observer import Observer
from agents.control.optimisers.program import Program
from agents.control.optimisers.solvers import SOLVERS, Solver
from agents.control.problem import ControlProblem
from agents.control.receding import Plan as Plan  # a release had it in this module
from agents.control.receding import RecedingHorizon
from agents.control.signals import ONE, Signals
from agents.control.terminal import TerminalCost
from agents.linalg import one_thread, stacked
from agents.models.predictor import Predictor
from agents.models.scaling import SignalScaling
from ddpc_gym import Task
from ddpc_gym.checks import Array


@dataclass(slots=True)
class _Solution:
    """The result of one step, from which the whole plan can be rebuilt on demand."""

    program: Program
    theta: Array
    correction: Array | None
    status: str


class Controller(RecedingHorizon):
    """Linear MPC: solves the condensed QP at each step and returns the first input.

    Args:
        task: The horizons, weights and limits.
        scaling: The scales and centres of the signals in the fitted data.
        predictor: The multi-step predictor, in the plant's units.
        solver: "daqp" or "osqp". The other one is the fallback.
        terminal: Whether to add the terminal cost.
        tail: The number of constrained steps between the horizon and the terminal cost. By default
            `TerminalCost.tail_steps` chooses it.
        window: The last past window [w_p, y_p] of the data, where w holds the inputs and measured
            disturbances. Only a predictor with a state needs it.

    Attributes:
        problem: The costs and limits, which do not depend on the predictor.
        program: The condensed QP for the current predictor.
        theta: [observation, 1, state] of the last step.
        follows_input: Whether the plan's rate limits or joint limits (a u <= b, across inputs)
            depend on the last input, as they do behind a static input nonlinearity.
    """

    follows_input = False

    def __init__(
        self,
        task: Task,
        scaling: SignalScaling,
        predictor: Predictor,
        solver: str,
        terminal: bool = False,
        tail: int | None = None,
        window: Array | None = None,
    ) -> None:
        super().__init__(task, scaling, solver)
        if terminal and tail is None:
            tail = TerminalCost(self.step_task, scaling, predictor).tail_steps()
        self.problem = ControlProblem(self.step_task, scaling, predictor, tail, self._movable())
        self.steps = len(self.problem.signals.u)
        self._solver_order = ["osqp"] if predictor.sparse else self._solver_order
        self._solution: _Solution | None = None
        self.use(predictor)
        if predictor.states:
            assert window is not None
            self.observer = Observer(task, scaling, predictor, window)

    @property
    def terminal(self) -> bool:
        """Whether the cost includes the terminal cost."""
        return self.problem.tail is not None

    @property
    def is_limited(self) -> bool:
        """Whether the last plan needed a solver to meet the limits; true before any plan."""
        return self._solution is None or self._solution.status != "unconstrained"

    def use(self, predictor: Predictor) -> None:
        """Switch to another predictor, given in the plant's units, and condense its QP."""
        self.program = self.problem.condense(predictor)
        self.predictor = predictor
        self._solvers: dict[str, Solver] = {}
        vars(self).pop("one_step", None)
        if self.observer:
            self.observer.use(predictor)

    def changed(
        self, task: Task, predictor: Predictor, terminal: bool, tail: int | None = None
    ) -> "Controller":
        """Return a controller with other settings that continues from this one's state."""
        window = self.observer.window.values if self.observer else None
        other = self._build_similar(task, predictor, terminal, tail, window)
        other.failures, other.theta = self.failures, self.theta
        if self.observer and other.observer:
            other.observer.take_over(self.observer)
        return other

    def retuned(self, task: Task) -> "Controller":
        """Return a controller on the same predictor, with the limits and weights of `task`.

        A self-tuned regulariser is rescaled so that it stays in proportion to the error weight.
        """
        predictor, variances = self.predictor, self.scaling.y_scale**2
        before, after = (np.diag(t.error_weight) @ variances for t in (self.task, task))
        if predictor.self_tuned and predictor.penalty is not None and before and after:
            predictor = replace(predictor, penalty=predictor.penalty * np.sqrt(after / before))
        return self.changed(task, predictor, self.terminal)

    def clone(self) -> "Controller":
        """Return a copy that shares the QP but has no history, for simulations."""
        other = copy.copy(self)
        other.failures, other.theta, other._solution, other._applied = 0, None, None, []
        if self.observer:
            other.observer = copy.copy(self.observer)
            other.observer.window = copy.copy(self.observer.window)
            other.observer.restart()
        return other

    def make_movable(self, *kinds: str) -> None:
        """Give the QP rows for "input" or "output" limits on every channel.

        Limits of these kinds can then change at run time, even where the task has none.
        """
        problem = self.problem
        if missing := {kind for kind in kinds if not problem.limited[kind].all()}:
            movable = problem.movable | missing
            with one_thread():
                self.problem = ControlProblem(
                    problem.task, self.scaling, self.predictor, problem.tail, movable
                )
                self.use(self.predictor)

    def act(self, obs: Array) -> Array:
        """Return the next input, in shape (inputs,), for a validated observation."""
        theta = self.observer.theta(obs) if self.observer else np.concatenate((obs, ONE))
        self.theta, previous = theta, obs[self._last_input].tolist()
        limits = None
        if self._moved or self._scheduled:
            self.make_movable(*self._movable())
            limits = self._moved_limits(obs, self.problem.limits)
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
        return self._apply(wanted, previous, limits)

    def act_batch(self, clones: Sequence[Any], obs: Array) -> Array:
        """Step each of this controller's `clones` on its row of `obs`; return (batch, inputs).

        This serves simulations under the task's own limits. A subclass may ignore limits that were
        moved at run time, and may leave the clones' `plan` out of date.
        """
        return np.array([clone.act(row) for clone, row in zip(clones, obs, strict=True)])

    @property
    def chosen(self) -> dict[str, Any]:
        return self.predictor.chosen | {"terminal": self.terminal}

    @property
    def prediction_matrix(self) -> Array:
        """The matrix P with y_future = P [w_past; y_past; w_future; 1].

        w holds the inputs and measured disturbances. If there are static nonlinearities, the
        signals are the linearised ones. A predictor's state is estimated from the past window.
        """
        predictor = self.predictor
        size = predictor.response.shape[1] - predictor.free - predictor.states
        matrix = predictor.response[:, :size]
        if predictor.start is None:
            return matrix
        return matrix + predictor.response[:, -predictor.states :] @ predictor.start

    def predicted(self, w_past: Array, y_past: Array, w: Array) -> Array:
        inputs, outputs, matrix = self.curves.inputs, self.curves.outputs, self.prediction_matrix
        parts = inputs.forward(w_past), outputs.forward(y_past), inputs.forward(w)
        z = np.hstack([part.reshape(len(w), -1) for part in parts])
        return outputs.inverse((z @ matrix[:, :-1].T + matrix[:, -1]).reshape(*w.shape[:2], -1))

    def expected(self, regressors: Array) -> Array:
        return regressors.dot(self.one_step.T)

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

    def _build_similar(self, task: Task, predictor: Predictor, *rest: Any) -> "Controller":
        """Build a controller of the same class, with the same scaling and solver."""
        return Controller(task, self.scaling, predictor, self.solver, *rest)

    def _margins(self, limits: Limits, theta: Array, price_term: Array | None) -> Array:
        """Return [upper - values, values - lower] under `limits`, at the unconstrained optimum.

        `price_term` is the shift in d that run-time input prices cause, if there are any.
        """
        values = self.program.values.dot(theta)
        if price_term is not None:
            values += self.program.constraints.dot(price_term)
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
        price_term: Array | None,
    ) -> tuple[Array | None, str]:
        """Return the optimal correction d and the solver's name, or (None, "failed").

        If the previous input lies outside the limits, the rate limit is first relaxed so that the
        QP stays feasible. The solvers are tried in turn.
        """
        if limits is not None or self.step_task.limit(previous, previous) != previous:
            limits = limits or self.problem.limits
            reachable = limits.reachable_from(previous, self._joint_rows(limits))
            if reachable is not limits:
                margins = self._margins(reachable, theta, price_term)
        half = len(margins) // 2
        upper, lower = margins[:half], -margins[half:]
        for name in self._solver_order:
            if name not in self._solvers:
                self._solvers[name] = SOLVERS[name](self.program)
            if (correction := self._solvers[name].solve(lower, upper)) is not None:
                return correction if price_term is None else correction + price_term, name
        return None, "failed"

    def _last_plan(self) -> tuple[Array, Array, str] | None:
        if (solution := self._solution) is None:
            return None
        values = solution.program.plan_gain @ solution.theta
        if solution.correction is not None:
            values += solution.program.plan_correction @ solution.correction
        future = self.task.future
        inputs, outputs = np.split(values, [future * self._inputs])
        return inputs.reshape(future, -1), outputs.reshape(future, -1), solution.status

    def __getstate__(self) -> dict[str, Any]:
        # Solvers hold C memory. They are set up again when next needed.
        return vars(self) | {"_solvers": {}}
