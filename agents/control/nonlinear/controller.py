"""Nonlinear model predictive control (MPC) by real-time iteration, with random restarts.

This is the base controller of `KernelSPC` and, on a nonlinear plant, `OracleMPC`. Each step
shifts the previous plan and improves it by one iteration of sequential quadratic programming; see
`Planner`. That finds only a local optimum. So at the start of an episode, and while the plan ends
away from its set-point, a heuristic search improves random plans too, and the cheapest wins. The
generator is seeded, so the controller is deterministic.

The cost is the task's, plus the variance of each one-step prediction, weighted by the curvature of
the cost-to-go. Plans therefore avoid regions where the model is uncertain.
"""

import math
from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from agents.control.limits import LimitRows, Limits
from agents.control.nonlinear.planner import Dynamics, Planner, RollOut, cost_of
from agents.control.nonlinear.stages import Cost
from agents.control.optimisers.program import Program
from agents.control.optimisers.solvers import SOLVERS
from agents.control.problem import typical_stage_cost
from agents.control.receding import RecedingHorizon
from agents.control.signals import hold_last_row
from agents.control.window import ObservationIndices, Window
from agents.models.scaling import SignalScaling
from agents.significance import NEGLIGIBLE_MOVE
from ddpc_gym import Task
from ddpc_gym.checks import Array
from ddpc_gym.numerics import SQRT_PRECISION

# A random search is (plans drawn, best plans kept, iterations on each). `_FIRST_SEARCH` runs at the
# start of an episode or after a failure, and `_SEARCH` at each step at which the plan is poor.
_FIRST_SEARCH, _SEARCH = (128, 4, 8), (16, 1, 3)


class NonlinearController(RecedingHorizon):
    """Nonlinear MPC that warm-starts from its last plan and iterates once per step.

    A subclass supplies the model and its state estimate, through `model_and_state`.
    """

    def __init__(self, task: Task, scaling: SignalScaling, solver: str) -> None:
        super().__init__(task, scaling, solver)
        self.steps = task.future
        task, m, indices = self.step_task, task.inputs, ObservationIndices(task)
        self._limits = Limits.of(task, self.steps)
        self._rows = {frozenset[str](): LimitRows(task, scaling)}
        self._typical_cost, u_scale = typical_stage_cost(task, scaling), scaling.u_scale[:m]
        # A tiny cost on leaving the last plan makes the optimum of each quadratic program unique.
        self._damping = SQRT_PRECISION * self._typical_cost / u_scale**2
        u, y, d = np.split(indices.past[::-1], [m, m + task.outputs], axis=1)
        self._newest_first = np.hstack([y, u, d])
        self._reference, self._forecast = indices.reference, indices.forecast
        self._shift = np.arange(1, self.steps + 1).clip(max=self.steps - 1)
        self._tolerance = np.where(  # a plan that ends farther from a set-point is poor
            task.error_weight.diagonal(), NEGLIGIBLE_MOVE * scaling.y_scale, np.inf
        )
        reach = 3 * u_scale  # for an input without limits: about as far as the data goes
        centre = scaling.u_centre[:m].clip(task.input_min, task.input_max)
        ends = np.array([task.input_min, task.input_max])
        self._span = np.where(np.isfinite(ends), ends, [centre - reach, centre + reach])
        self._box, self._cost = self._box_and_cost(self._limits)
        self._window = Window(task, np.full(indices.past.size, np.nan))
        self._last_roll_out: RollOut | None = None
        self._variance_weight, self._rng = np.zeros(task.outputs), np.random.default_rng(0)

    @abstractmethod
    def model_and_state(self, rows: Array, is_next: bool) -> tuple[Dynamics, Array]:
        """Return the model to plan through, and its present state.

        `rows` is the past window, as rows [y, u, d] with the newest first. `is_next` tells whether
        it follows the previous window by one sample.
        """

    @property
    def chosen(self) -> dict[str, Any]:
        return {"terminal": False}

    def restart(self) -> None:
        self._window.values = np.full_like(self._window.values, np.nan)

    def act(self, obs: Array) -> Array:
        previous, window = obs[self._last_input].tolist(), self._window
        is_repeated = window.equals(obs) and self.theta is not None and (obs == self.theta).all()
        has_begun = not math.isnan(window.values[0])
        is_next = window.advance(obs) and has_begun
        is_next = is_next and (self.task.past > 1 or np.allclose(previous, self._applied))
        if is_repeated and not (is_next or self._moved):
            return np.array(self._applied)
        self.theta, limits = obs.copy(), self._moved_limits(obs, self._limits)
        with np.errstate(all="ignore"):
            plan = self._optimise(self._build_planner(obs, previous, limits, is_next), is_next)
        if plan.status == "failed" or not math.isfinite(plan.cost):
            wanted = self._fall_back(previous)
        else:
            self._last_roll_out, self._failed_steps = plan, 0
            wanted = plan.states[1, self.task.outputs :][: self.task.inputs].tolist()
        return self._apply(wanted, previous, limits)

    def _build_planner(
        self, obs: Array, previous: list[float], limits: Limits | None, is_next: bool
    ) -> Planner:
        """Set up this step's problem from the observation and any run-time limits."""
        box, cost = self._box, self._cost
        if limits is not None or self.step_task.limit(previous, previous) != previous:
            limits = limits or self._limits
            limits = limits.reachable_from(previous, self._joint_rows(limits))
            box, cost = self._box_and_cost(limits)
        changes = {"reference": obs[self._reference], "variance_weight": self._variance_weight}
        if "input_price" in self._moved:
            changes["price"] = hold_last_row(self._moved["input_price"], self.steps)
        if self.scaling.offset_free and self.task.input_level is None:
            changes["level"] = np.array(previous)
        dynamics, state = self.model_and_state(obs[self._newest_first], is_next)
        solve: Callable[..., Any] = partial(self._solve, limits or self._limits, previous)
        disturbances, cost = obs[self._forecast], cost._replace(**changes)
        return Planner(dynamics, state, disturbances, box, cost, self._damping, solve)

    def _optimise(self, planner: Planner, is_next: bool) -> RollOut:
        """Return the best plan from the warm start and, where needed, a random search."""
        if is_next and self._last_roll_out is not None and not self._failed_steps:
            plan = planner.improve(planner.warm_start(self._last_roll_out, self._shift), 1)
            search = _SEARCH
        else:
            self._rng, search = np.random.default_rng(0), _FIRST_SEARCH
            self._variance_weight[:] = 0.0
            self._update_variance_weight(planner.improve(planner.lqr_plan(), 1))
            # Start again, since the cost depends on the variance weight that was just found.
            plan = planner.improve(planner.lqr_plan(), search[2])
        if search is _FIRST_SEARCH or self._is_poor(plan, planner.cost):
            count, keep, iterations = search
            guesses = planner.random_plans(self._rng, count, self._span, keep)
            if search is _SEARCH:
                guesses = [min(*guesses, planner.lqr_plan(), key=cost_of)]
            candidates = [plan, *(planner.improve(guess, iterations) for guess in guesses)]
            plan = min([p for p in candidates if p.status != "failed"] or candidates, key=cost_of)
        self._update_variance_weight(plan)
        return plan

    def _update_variance_weight(self, plan: RollOut) -> None:
        """Adopt the plan's curvature as the weight on prediction variance.

        The update is in place, because the present planner's cost shares the array.
        """
        if plan.curvature is not None and math.isfinite(plan.curvature.sum()):
            self._variance_weight[:] = plan.curvature

    def _is_poor(self, plan: RollOut, cost: Cost) -> bool:
        """Whether the plan failed, or misses a set-point in the last quarter of the horizon."""
        last = slice(-1 - self.steps // 4, None)
        errors = plan.states[last, : self.task.outputs] - cost.reference[last]
        return plan.status == "failed" or bool((np.abs(errors) > self._tolerance).any())

    def _box_and_cost(self, limits: Limits) -> tuple[Array, Cost]:
        """Return the inputs' [lower, upper, rate] limits and the cost, with zero set-points."""
        task, scales = self.step_task, self._rows[frozenset()].scales
        joint = np.array(self._joint_rows(limits)).reshape(-1, task.inputs + 1)
        level = task.input_level
        price = 0.0 if task.input_price is None else task.input_price
        cost = Cost(
            np.zeros((self.steps, task.outputs)),
            np.array(task.error_weight),
            np.array(task.input_weight),
            np.array(task.change_weight),
            np.array(self.scaling.u_centre[: task.inputs] if level is None else level),
            np.zeros((self.steps, task.inputs)) + price,
            np.zeros(task.outputs),
            np.array([limits.output_min, limits.output_max]),
            joint / scales["joint"][:, None],
            task.output_limit_weight * self._typical_cost / np.append(scales["output"], 1.0) ** 2,
        )
        return np.array([limits.input_min, limits.input_max, limits.rate_max]), cost

    def _solve(
        self, limits: Limits, previous: list[float], planned: Array, response: Array
    ) -> tuple[Array | None, str]:
        """Minimise |d|^2 such that the [y, u] given by planned + response d meet the limits.

        Output limits are softened by slack variables. Return d and the solver's name, or (None,
        "failed").
        """
        if not math.isfinite(planned.sum() + response.sum()):
            return None, "failed"
        movable = self._movable()
        if movable not in self._rows:
            self._rows[movable] = LimitRows(self.step_task, self.scaling, movable)
        limit_rows, outputs = self._rows[movable], self.task.outputs
        both = np.concatenate([response, planned[..., None]], axis=-1)
        before = np.zeros((1, self.task.inputs, both.shape[-1]))
        before[0, :, -1] = previous
        hard, soft = limit_rows.hard(both[:, outputs:], before), limit_rows.soft(both[:, :outputs])
        rows, (lower, upper) = np.concatenate([hard, soft]), limit_rows.bounds(limits)
        slack = np.eye(len(rows), len(soft), -len(hard))
        slack /= -math.sqrt(self.task.output_limit_weight * self._typical_cost)
        constraints = np.hstack([rows[:, :-1], slack])
        size = np.abs(constraints).max()
        program = Program.from_constraints(constraints / size)
        for name in self._solver_order:
            d = SOLVERS[name](program).solve(lower - rows[:, -1], upper - rows[:, -1])
            if d is not None:
                return d[: response.shape[-1]] / size, name
        return None, "failed"

    def _last_plan(self) -> tuple[Array, Array, str] | None:
        if self._last_roll_out is None:
            return None
        task, states = self.task, self._last_roll_out.states[1:]
        return (
            states[:, task.outputs :][:, : task.inputs],
            states[:, : task.outputs],
            self._last_roll_out.status,
        )
