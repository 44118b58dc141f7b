"""Successive quadratic programs: the MPC's optimiser for a one-step model and a quadratic cost.

This is the real-time iteration, with random restarts. Each step shifts the previous plan and
improves it by one iteration of sequential quadratic programming; see `Planner`. That finds only a
local optimum. So at the start of an episode, and while the plan ends away from its set-point, a
heuristic search improves random plans too, and the cheapest wins. The generator is seeded, so the
controller is deterministic.

The cost is the problem's, plus any variance of each one-step prediction, weighted by the curvature
of the cost-to-go. Plans therefore avoid regions where the model is uncertain.
"""

import copy
import math

import numpy as np

from agents.control.bounds import Bounds, Moved
from agents.control.optimisers.calibration import measured_scaling
from agents.control.optimisers.dynamics import Dynamics, Estimate
from agents.control.optimisers.plan_cost import CostTable, OwnCost, StageRows
from agents.control.optimisers.planner import Planner, RollOut, cost_of
from agents.control.plan import ModelSolution
from agents.control.problem import Problem
from agents.control.qp.solvers import solver_order
from agents.control.signals import hold_last_row
from agents.control.window import ObservationIndices
from agents.models.model import Model, checked_state
from agents.significance import NEGLIGIBLE_MOVE
from ddpc_gym import InputError
from ddpc_gym.checks import Array
from ddpc_gym.numerics import SQRT_PRECISION

# A random search is (plans drawn, best plans kept, iterations on each). `_FIRST_SEARCH` runs at the
# start of an episode or after a failure, and `_SEARCH` at each step at which the plan is poor.
_FIRST_SEARCH, _SEARCH = (128, 4, 8), (16, 1, 3)
# This process has compiled the loops for these steps of models, or for None, a model without one.
_COMPILED: set[object] = set()


class SuccessiveQP:
    """The MPC's `Optimiser` for a `Model`. The arguments are those of `MPC`.

    Raises:
        InputError: A result of the model has the wrong shape, or the task has a terminal equality.
    """

    def __init__(self, problem: Problem, model: Model, solver: str) -> None:
        task, scaling = problem.task, problem.scaling
        if task.terminal_equality:
            raise InputError(
                "A nonlinear predictor has no terminal equality. Set terminal_equality=False; a "
                "longer future serves instead."
            )
        self.steps, self._solvers = task.future, solver_order(solver)
        self._scaling, centre = scaling, scaling.u_centre.tolist()
        at_rest = self._at_rest = task.limit(*[centre[: task.inputs]] * 2)
        w = np.array(at_rest + centre[task.inputs :])
        state = checked_state(model, task, w, scaling.y_centre)
        self._dynamics, self._indices = Dynamics(task, model, state, w), ObservationIndices(task)
        self._shift = np.arange(1, self.steps + 1).clip(max=self.steps - 1)
        self._set_up(problem, problem.typical_cost)
        self._plan: RollOut | None = None
        self._wanted: list[float] | None = None
        self._was_moved = False
        self._variance_weight, self._rng = np.zeros(task.outputs), np.random.default_rng(0)
        if (step := self._dynamics.compiled_step) not in _COMPILED:
            # A step on a copy makes Numba compile its loops before a rig waits for an input.
            obs = np.ones(task.observation_size)
            copy.copy(self).solve(Estimate(model, state, state[:0], obs, False, False), at_rest, {})
            _COMPILED.add(step)

    def solve(self, estimate: Estimate, previous: list[float], moved: Moved) -> list[float] | None:
        if estimate.is_repeated and self._wanted and not (moved or self._was_moved):
            return self._wanted
        is_warm = estimate.is_next and self._wanted is not None
        self._wanted, self._was_moved = None, bool(moved)
        with np.errstate(all="ignore"):
            if not is_warm:
                self._start_afresh(estimate, previous)
            plan = self._optimise(self._build_planner(estimate, previous, moved), is_warm)
        if plan.status != "failed" and math.isfinite(plan.cost):
            self._plan, self._wanted = plan, plan.states[1, -len(previous) :].tolist()
        return self._wanted

    def last_solution(self) -> ModelSolution | None:
        if self._plan is None:
            return None
        outputs, inputs = np.hsplit(self._plan.signals[1:], [self.problem.task.outputs])
        return ModelSolution(inputs, outputs, self._plan.status, self._plan.cost)

    def _set_up(self, problem: Problem, typical_cost: float) -> None:
        """Build all that is the same at each step. `typical_cost` scales the weights."""
        self.problem, self._typical_cost, self._rows = problem, typical_cost, StageRows(problem)
        self._bounds = problem.bounds(self.steps)
        self._box, self._table = self._box_and_table(self._bounds)
        task, scaling = problem.task, problem.scaling
        self._u_scale = scaling.u_scale[: task.inputs]
        self._dynamics = self._dynamics.with_scales(scaling.y_scale, self._u_scale)
        self._tolerance = np.where(  # a plan that ends farther from a set-point is poor
            task.error_weight.diagonal(), NEGLIGIBLE_MOVE * scaling.y_scale, np.inf
        )
        ends = np.array([task.input_min, task.input_max])
        # An input without limits is searched about as far as the data goes.
        reach = self._at_rest + np.outer([-3, 3], self._u_scale)
        self._span = np.where(np.isfinite(ends), ends, reach)
        # A tiny cost on leaving the last plan makes the optimum of each quadratic program unique.
        self._damping = SQRT_PRECISION * typical_cost / self._u_scale**2

    def _start_afresh(self, estimate: Estimate, previous: list[float]) -> None:
        """Forget what earlier steps have left, so that an episode depends on no other."""
        self._rng = np.random.default_rng(0)
        self._variance_weight = np.zeros_like(self._variance_weight)
        if self._scaling.is_guessed:
            planner, old = self._build_planner(estimate, previous, {}), self.problem
            scaling = measured_scaling(old.task, self._scaling, planner.outputs_under, estimate.obs)
            problem = Problem(old.task, scaling, old.cost, old.movable)
            self._set_up(problem, problem.typical_cost)

    def _box_and_table(self, bounds: Bounds) -> tuple[Array, CostTable]:
        """Return the inputs' [lower, upper, rate] limits, and the cost with zero set-points."""
        weight = self.problem.task.output_limit_weight * self._typical_cost
        return np.array([*bounds["input"], bounds["rate"][1]]), self._rows.table(bounds, weight)

    def _own_cost(self, obs: Array) -> OwnCost | None:
        if (function := self.problem.cost) is None:
            return None
        scale = np.append(self.problem.scaling.y_scale, self._u_scale)
        return OwnCost(function, obs[self._indices.forecast], scale, self.problem.task.outputs)

    def _build_planner(self, estimate: Estimate, previous: list[float], moved: Moved) -> Planner:
        """Set up this step's problem from the observation and any run-time limits."""
        if moved and (problem := self.problem.with_rows_for(moved)) is not self.problem:
            self._set_up(problem, self._typical_cost)
        task, box, table, obs = self.problem.task, self._box, self._table, estimate.obs
        if moved or task.limit(previous, previous) != previous:
            box, table = self._box_and_table(
                self._bounds.moved(moved).reachable_from(previous, task)
            )
        price, level = table.price, self.problem.fixed_level
        if "input_price" in moved:
            price = hold_last_row(moved["input_price"], self.steps)
        start = np.concatenate((estimate.state, previous))
        level = start[-task.inputs :] if level is None else level
        table = self._rows.at(table, obs[self._indices.reference], level, price)
        return Planner(
            self._dynamics,
            estimate,
            start,
            obs[self._indices.forecast],
            box,
            self._rows,
            table,
            self._own_cost(obs),
            self._variance_weight,
            self._damping,
            self._solvers,
        )

    def _optimise(self, planner: Planner, is_warm: bool) -> RollOut:
        """Return the best plan from the warm start and, where needed, a random search."""
        if is_warm:
            assert self._plan is not None
            plan, search = planner.improve(planner.warm_start(self._plan, self._shift), 1), _SEARCH
        else:
            search = _FIRST_SEARCH
            self._update_variance_weight(planner.improve(planner.lqr_plan(), 1))
            # Start again, since the cost depends on the variance weight that was just found.
            plan = planner.improve(planner.lqr_plan(), search[2])
        if not is_warm or self._is_poor(plan, planner):
            count, keep, iterations = search
            inputs = planner.random_inputs(self._rng, count, self._span)
            guesses = planner.best_roll_outs(inputs, keep=keep)
            if is_warm:
                guesses = [min(*guesses, planner.lqr_plan(), key=cost_of)]
            candidates = [plan, *(planner.improve(guess, iterations) for guess in guesses)]
            plan = min([p for p in candidates if p.status != "failed"] or candidates, key=cost_of)
        self._update_variance_weight(plan)
        return plan

    def _update_variance_weight(self, plan: RollOut) -> None:
        """Adopt the plan's curvature as the weight on prediction variance.

        The update is in place, because the present planner shares the array.
        """
        if plan.curvature is not None and math.isfinite(plan.curvature.sum()):
            self._variance_weight[:] = plan.curvature

    def _is_poor(self, plan: RollOut, planner: Planner) -> bool:
        """Whether the plan failed, or misses a set-point in the last quarter of the horizon."""
        last = slice(-1 - self.steps // 4, None)
        reference = planner.estimate.obs[self._indices.reference[last]]
        errors = plan.signals[last, : len(self._tolerance)] - reference
        return plan.status == "failed" or bool((np.abs(errors) > self._tolerance).any())
