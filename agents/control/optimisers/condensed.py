"""The condensed quadratic program (QP): the MPC's optimiser for every linear predictor.

`Condenser` eliminates the outputs from the problem once per predictor. At each step, the
unconstrained optimum and its margins to all limits are then linear in the parameter vector
theta = [observation, 1, the predictor's state]:

    [first input, margins] = gain theta

If no margin is negative, that input is optimal and no solver runs. Otherwise DAQP or OSQP finds the
correction d that restores the limits at minimum cost. A 1-norm penalty always needs a solver, and
discrete inputs always need branch and bound.
"""

import copy
import math
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np

from agents.control.bounds import Bounds, Moved
from agents.control.optimisers.branch_and_bound import MixedIntegerQP
from agents.control.optimisers.condensed_solution import (
    CondensedSolution,
    outputs_at_best_free_variables,
)
from agents.control.optimisers.condensing import Condenser
from agents.control.problem import Problem
from agents.control.qp.solvers import ONE_NORM_SOLVERS, SOLVERS, Solver, solver_order
from agents.control.terminal import TerminalCost
from agents.linalg import one_thread
from agents.models.predictor import Predictor
from ddpc_gym import DDPCWarning, InputError
from ddpc_gym.checks import Array


class CondensedQP:
    """The MPC's `Optimiser` for a `Predictor`. The arguments are those of `MPC`.

    Attributes:
        tail: The number of steps between the horizon and the terminal cost, or None without one.
        steps: The number of steps in a plan, with the tail.
        condenser: The problem as matrices, which do not depend on the predictor's values.
        program: The condensed QP for the current predictor.
        programs: The condensed QP of each region of a gain schedule; empty without one.
    """

    def __init__(
        self, problem: Problem, predictor: Predictor, solver: str, terminal: bool, tail: int | None
    ) -> None:
        task = problem.task
        if problem.cost:
            raise InputError(
                "A cost function needs a one-step agents.Model, but identify returned a Predictor. "
                "Return a Model, or state the cost by the task's weights and terms."
            )
        if predictor.sparse and task.input_values:
            raise InputError(
                "A 1-norm regulariser cannot be combined with input_values. Use a quadratic one, "
                "such as DeePC's default."
            )
        self._regions = predictor.schedule.predictors if predictor.schedule else ()
        if terminal and tail is None:
            tail = max(TerminalCost(problem, p).tail_steps() for p in self._regions or [predictor])
        self.tail, self.steps = tail, task.future + (tail or 0)
        self._inputs, self._predictor = task.inputs, predictor
        self._solver_kinds = ONE_NORM_SOLVERS if predictor.sparse else SOLVERS
        self._solver_order = solver_order(solver, self._solver_kinds)
        self._always_solves = bool(predictor.sparse or task.input_values)
        # These are the last step's arguments of `CondensedSolution`, which is slower to build.
        self._solution: tuple[Any, ...] | None = None
        self._one_norm_g: Array | None = None
        self._has_warned = False
        self._mixed_integer: MixedIntegerQP | None = None
        self._set_up(problem.with_rows_for(["output"] * task.scheduled_bands))

    @property
    def is_limited(self) -> bool:
        """Whether the last plan needed a solver to meet the limits; true before any plan."""
        return self._solution is None or self._solution[0] != "unconstrained"

    def use(self, predictor: Predictor) -> None:
        """Switch to another predictor, given in the plant's units, and condense its QP.

        That of a gain schedule's region has been condensed beforehand.
        """
        ready = (qp for p, qp in zip(self._regions, self.programs, strict=True) if p is predictor)
        self.program = next(ready, None) or self.condenser.condense(predictor)
        self._predictor = predictor
        self._solvers: dict[str, Solver] = {}

    def clone(self) -> "CondensedQP":
        """Return a copy that shares the QP, has no plan, and does not warn."""
        other = copy.copy(self)
        other._solution, other._has_warned = None, True
        return other

    def add_rows_for(self, moved: Iterable[str]) -> None:
        """Give the QP any rows that it lacks for these run-time limits, such as "input_max"."""
        if (problem := self.problem.with_rows_for(moved)) is not self.problem:
            with one_thread():
                self._set_up(problem)

    def solve(self, theta: Array, previous: list[float], moved: Moved) -> list[float] | None:
        bounds = correction = prices = None
        if moved:
            self.add_rows_for(moved)
            bounds = self.condenser.bounds.moved(moved)
        program, inputs, status = self.program, self._inputs, "unconstrained"
        values = program.gain.dot(theta)
        first, margins = values[:inputs], values[inputs:]
        if bounds is not None:
            if (prices := moved.get("input_price")) is not None:
                correction = self.condenser.price_correction(program, prices)
            margins = self._margins(bounds, theta, correction)
        if margins.size and (self._always_solves or not margins[margins.argmin()] >= 0.0):
            correction, status = self._correct(margins, theta, previous, bounds, correction)
            if correction is None:
                return None
        if correction is not None:
            first = first + program.plan_correction[:inputs].dot(correction)
        wanted = first.tolist()
        if not math.isfinite(sum(wanted)):
            return None
        details = self._mixed_integer, self._one_norm_g, prices
        self._solution = status, self.condenser, program, theta, correction, *details
        return wanted

    def last_solution(self) -> CondensedSolution | None:
        return None if self._solution is None else CondensedSolution(*self._solution)

    def implicit_outputs(self, thetas: Array, inputs: Array) -> Array:
        """Return the outputs that the optimiser would predict if it had to choose these `inputs`.

        `inputs` and the result have the shape (batch, future, channel), and `thetas` has a row per
        case. A 1-norm or a tail needs a solver for each, and a case that it fails on gives NaN.
        """
        task = self.problem.task
        if not (self._predictor.sparse or self.tail):
            flat = inputs.reshape(len(inputs), -1)
            y = outputs_at_best_free_variables(self.condenser, self.program, thetas, flat)
            return y.reshape(len(inputs), task.future, -1)
        pinned, y = self.clone(), np.full((len(inputs), task.future, task.outputs), np.nan)
        pinned._solvers = {}
        # The given inputs need not meet any limit. The last row of each bound applies to the tail.
        own = {f"{name}_max": self.condenser.bounds[name][1, -1] for name in ("rate", "joint")}
        moved = {n: np.vstack([np.full((task.future, len(v)), np.inf), v]) for n, v in own.items()}
        for case, (theta, u) in enumerate(zip(thetas, inputs, strict=True)):
            moved["input_min"] = np.vstack([u, task.input_min])
            moved["input_max"] = np.vstack([u, task.input_max])
            previous = task.split(theta)[0][-1].tolist()
            if pinned.solve(theta, previous, moved) and (solution := pinned.last_solution()):
                y[case] = solution.outputs
        return y

    def _set_up(self, problem: Problem) -> None:
        self.problem, self.condenser = problem, Condenser(problem, self._predictor, self.tail)
        self.programs = [*map(self.condenser.condense, self._regions)]
        self.use(self._predictor)

    def _row_values(self, theta: Array, price_term: Array | None) -> Array:
        """Return the values of the constraints' rows at the unconstrained optimum.

        `price_term` is the shift in d that run-time input prices cause, if there are any.
        """
        values = self.program.values.dot(theta)
        return values if price_term is None else values + self.program.constraints.dot(price_term)

    def _margins(self, bounds: Bounds, theta: Array, price_term: Array | None) -> Array:
        """Return [upper - values, values - lower] under `bounds`, at the unconstrained optimum."""
        values = self._row_values(theta, price_term)
        lower, upper = self.condenser.row_bounds(bounds)
        margins = np.stack([-values, values])
        margins[0, : len(upper)] += upper
        margins[1, : len(lower)] -= lower
        return margins.ravel()

    def _correct(
        self,
        margins: Array,
        theta: Array,
        previous: list[float],
        bounds: Bounds | None,
        price_term: Array | None,
    ) -> tuple[Array | None, str]:
        """Return the optimal correction d, or None, and the name of the solver.

        If the previous input lies outside the limits, the rate limit is first relaxed so that the
        QP stays feasible. The solvers are tried in turn. Where branch and bound fails, they solve
        the problem with continuous inputs, whose first input the MPC then rounds.
        """
        task = self.problem.task
        if task.terminal_equality and not self._has_warned:
            self._warn_of_unreachable_end(theta, bounds or self.condenser.bounds)
        if bounds is not None or task.limit(previous, previous) != previous:
            bounds = bounds or self.condenser.bounds
            if (reachable := bounds.reachable_from(previous, task)) is not bounds:
                margins = self._margins(reachable, theta, price_term)
        half = len(margins) // 2
        upper, lower = margins[:half], -margins[half:]
        correction, name = None, "daqp"
        if task.input_values:
            limits = (bounds or self.condenser.bounds)["input"]
            optimum = self._row_values(theta, price_term)
            solver = MixedIntegerQP(self.program, self.condenser, limits, optimum)
            correction = solver.solve(lower, upper)
            self._mixed_integer = None if correction is None else solver
        for name in self._solver_order if correction is None else ():
            if name not in self._solvers:
                self._solvers[name] = self._solver_kinds[name](self.program)
            if (correction := self._solvers[name].solve(lower, upper)) is not None:
                break
        if correction is not None and (sparse := self.program.sparse):
            correction, self._one_norm_g = np.split(correction, [-len(sparse.basis)])
        if correction is None or price_term is None:
            return correction, name
        return correction + price_term, name

    def _warn_of_unreachable_end(self, theta: Array, bounds: Bounds) -> None:
        """Warn, once, if the terminal equality asks for an output beyond its soft limits."""
        task = self.problem.task
        set_point, (low, high) = task.split(theta)[2][-1], bounds["output"][:, task.future - 1]
        if (task.error_weight.diagonal() * ((set_point < low) | (set_point > high))).any():
            self._has_warned = True
            warnings.warn(
                "The set-point lies beyond an output limit, and the terminal equality forces the "
                "plan there, which may ruin the loop. Keep set-points within the limits, or use "
                "terminal=True in place of the equality.",
                DDPCWarning,
                stacklevel=6,
            )

    def __getstate__(self) -> dict[str, object]:
        # Solvers hold C memory. They are set up again when next needed.
        return vars(self) | {"_solvers": {}}
