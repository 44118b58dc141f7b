"""The condensation of the control problem and a linear predictor into a quadratic program (QP).

Over the horizon, and the tail of further constrained steps that precedes a terminal cost:

    minimise    the `Problem`'s cost + |penalty [z; v; x]|^2 + the terminal cost
    subject to  y = response [z; v; x],  and the `Problem`'s limits

`response` and `penalty` come from the `Predictor`: z is its regressor, v its free variables, such
as DeePC's, and x its state. Each row of a soft limit has a slack variable at every step.

A terminal equality is imposed by the method of weighting (Lawson and Hanson): its rows join the
cost with a weight so large that they hold to round-off. Where the hard limits make it infeasible,
the plan then comes as near as it can, and the solver does not fail.

A plant with an inverse response can be kept within its output limits for a while, at the price of a
violation after the plan ends. So with a terminal cost, a heuristic also limits the mean outputs
over ever longer intervals after the tail, called stretches. The optimiser may offset the set-point
for these. Slack and offset are weighted by the number of steps for which they last.
"""

import math
from dataclasses import replace

import numpy as np

from agents.control.bounds import Bounds
from agents.control.optimisers.terminal_equality import equality_rows
from agents.control.problem import Problem, stage_signals, typical_input_cost
from agents.control.qp.program import Origin, Program, minimise
from agents.control.signals import Signals, hold_last_row
from agents.control.terminal import TerminalCost
from agents.linalg import stacked
from agents.models.predictor import Predictor
from ddpc_gym.checks import Array

# The stretches have these lengths, as multiples of horizon plus tail. A plan cannot postpone an
# inverse response that is over within the shortest stretch.
_STRETCHES = (1 / 8, 1 / 4, 1 / 2, 1, 2, 4, 8)
# A linear price alone has no optimum, so an input without a weight gets a small quadratic one. A
# move of one standard deviation then costs this fraction of the inputs' typical cost.
PRICE_CURVATURE = 1e-4
# Missing a terminal equality by one standard deviation costs this many typical steps. The miss is
# inversely proportional to this weight, and the round-off grows with its square root.
_EQUALITY_WEIGHT = 1e10


class Condenser:
    """A problem's costs and limits as matrices, which `condense` combines with a predictor.

    Args:
        problem: The cost and the limits.
        predictor: Gives only the numbers of free variables and states.
        tail: The number of constrained steps between the horizon and the terminal cost, or None for
            no terminal cost.

    Attributes:
        signals: The selection matrices for the decision variables and parameters.
        arguments: The predictor's argument [z; v; x], as a function of those.
        bounds: The task's bounds at each step.
        stretches: The number of steps in each stretch after the tail.
        input_rows: The QP's row for each planned input that has one, in shape (steps, inputs).
    """

    def __init__(self, problem: Problem, predictor: Predictor, tail: int | None) -> None:
        self.problem, self._tail, task = problem, tail, problem.task
        steps, limits = task.future + (tail or 0), problem.limits
        has_stretches = tail is not None and limits["output"].is_used.any()
        self.stretches = [math.ceil(n * steps) for n in _STRETCHES] if has_stretches else []
        self.bounds = problem.bounds(steps, len(self.stretches))
        used = {name: limit for name, limit in limits.items() if limit.is_used.any()}
        self._soft = {name: limit for name, limit in used.items() if limit.is_soft}
        self._durations = np.array(
            [
                duration
                for name, limit in self._soft.items()
                for duration in [1] * steps + self.stretches * (name == "output")
                for _ in range(limit.is_used.sum())
            ]
        )
        block_sizes = (predictor.free, len(self._durations), task.outputs * bool(self.stretches))
        signals = self.signals = Signals(task, predictor.states, steps, *block_sizes)
        self.arguments = stacked(signals.z, signals.free, signals.state)
        level = problem.fixed_level
        self._level = signals.u_past[-1] if level is None else level[:, None] * signals.one
        self._u = np.concatenate([signals.u_past[-1:], signals.u])
        self._of_outputs = [p for p in problem.penalties if p.term.involves_outputs]
        of_inputs = self._stage_signals(0 * signals.reference)
        costs = stacked(*self._fixed_costs(of_inputs))
        self._costs, self._price = costs[costs.any(axis=1)], self._price_rows()
        hard = [limit.rows(of_inputs) for limit in used.values() if not limit.is_soft]
        self._hard = stacked(np.zeros((0, signals.blocks.size)), *hard)
        self._lower, self._upper = self.row_bounds(self.bounds)
        has_row = np.tile(limits["input"].is_used, (steps, 1))
        first = steps * limits["rate"].is_used.sum()
        self.input_rows = first + has_row.cumsum().reshape(steps, -1) - 1
        self._preferred = stacked(
            signals.free, signals.slack, signals.set_point_offset, signals.u - signals.u_past[-1]
        )
        u_scale = self._u_scale = limits["input"].scale
        scaled_weight = (task.input_weight + task.change_weight) * np.outer(u_scale, u_scale)
        self._inputs_are_weighted = np.linalg.matrix_rank(scaled_weight) == task.inputs

    def condense(self, predictor: Predictor) -> Program:
        """Eliminate the outputs by a predictor in the plant's units, and return the QP."""
        task, signals = self.problem.task, self.signals
        y = (predictor.response @ self.arguments).reshape(task.future, task.outputs, -1)
        plan, costs = stacked(signals.u[: task.future], y), [self._costs]
        if predictor.penalty is not None:
            costs.append(predictor.penalty @ self.arguments)
        if self._tail is not None:
            terminal = TerminalCost(self.problem, predictor)
            y_tail, xi = terminal.extend(signals, y, self._level)
            y = np.concatenate([y, y_tail])
            costs.append(terminal.cost(xi))
        stage = self._stage_signals(y)
        cost = stacked(*(p.rows(stage, signals.one) for p in self._of_outputs), *costs)
        # Householder's QR factorisation is accurate if the heavy rows come first.
        weighted = cost
        if task.terminal_equality:
            root = math.sqrt(_EQUALITY_WEIGHT * self.problem.typical_cost)
            weighted = stacked(root * equality_rows(self.problem, predictor, signals, y), cost)
        optimum = minimise(weighted, self._price, self._weight_scales(cost), self._preferred)

        soft = {name: limit.rows(stage) for name, limit in self._soft.items()}
        if self.stretches:
            means = {"y": terminal.mean_outputs(signals, xi, self.stretches)}
            soft["output"] = np.concatenate([soft["output"], self._soft["output"].rows(means)])
        slackened = stacked(self._hard[:0], *soft.values()) - signals.slack
        # Soft limits bind the prediction at v = 0. Otherwise v would explain a violation away as
        # noise, at a fraction of the slack's cost, and the loop could diverge.
        slackened[:, signals.blocks.place["free"]] = 0.0
        rows, lower, upper = [self._hard, slackened], self._lower, self._upper
        if sparse := predictor.sparse:
            rows.append(-sparse.coordinates @ self.arguments)
            lower, upper = (np.pad(side, (0, len(rows[-1]))) for side in (lower, upper))
        values, constraints = optimum.substituted(np.concatenate(rows))
        plan_gain, plan_correction = optimum.substituted(plan)

        # Entries of d that enter no constraint stay at zero. Without a 1-norm, all of v does.
        is_constrained = np.asarray(constraints.any(axis=0))
        # Scale d to be about as large as the violations it removes, which suits solver tolerances.
        size = np.abs(constraints).max(initial=0.0) or 1.0
        if sparse:
            sparse = replace(sparse, weight=sparse.weight * size**2, ridge=sparse.ridge * size**2)
        gain = np.concatenate([plan_gain[: task.inputs], -values, values])
        gain[task.inputs :, task.observation_size] += np.concatenate([upper, -lower])
        constraints = constraints[:, is_constrained] / size
        plan_correction = plan_correction[:, is_constrained] / size
        origin = Origin(predictor, cost, optimum, is_constrained)
        return Program(gain, values, constraints, plan_gain, plan_correction, size, sparse, origin)

    def price_correction(self, program: Program, prices: Array) -> Array:
        """Return the unconstrained optimum of the QP's variable d under other input prices.

        `prices` has a row per step, of which the last is held. The inputs change by U d, and the
        result minimises |d / size|^2 + (prices - the task's prices)' U d. U is read from the rows
        of the input limits, so every input must have such rows.
        """
        own = self.problem.task.input_price
        change = hold_last_row(prices, len(self.signals.u)) - (0.0 if own is None else own)
        rows = program.constraints[self.input_rows[0, 0] :][: change.size]
        return -(program.size**2) / 2 * (change * self._u_scale).ravel() @ rows

    def row_bounds(self, bounds: Bounds) -> Array:
        """Return the lower and upper bounds of the QP's rows, in shape (2, rows)."""
        sides = (side.reshape(2, -1) for side in self.problem.scaled_bounds(bounds))
        return np.concatenate([np.zeros((2, 0)), *sides], axis=1)

    def _stage_signals(self, y: Array) -> dict[str, Array]:
        signals = self.signals
        y = np.concatenate([signals.y_past[-1:], y])
        return stage_signals(y, self._u, signals.reference, self._level)

    def _fixed_costs(self, stage: dict[str, Array]) -> list[Array]:
        """Return the rows whose squares are the costs that no predictor affects."""
        problem, signals = self.problem, self.signals
        task, typical = problem.task, problem.typical_cost
        costs = [
            penalty.rows(stage, signals.one)
            for penalty in problem.penalties
            if not penalty.term.involves_outputs
        ]
        excess = task.output_limit_weight * typical * self._durations[:, None]
        costs.append(np.sqrt(excess) * signals.slack)
        costs.append(np.sqrt(typical * sum(self.stretches)) * signals.set_point_offset)
        input_cost = typical_input_cost(task, problem.scaling)
        unweighted = np.diag(task.input_weight + task.change_weight) == 0
        if input_cost and unweighted.any():
            scale = problem.limits["input"].scale
            curvature = np.sqrt(PRICE_CURVATURE * input_cost) / scale[:, None]
            # An on/off input is always equally far from its middle, so no plan is favoured.
            middle = np.where(task.discrete, [task.input_min, task.input_max], 0.0).mean(axis=0)
            origin = np.where(
                task.discrete[:, None], middle[:, None] * signals.one, signals.u_past[-1]
            )
            costs.append((curvature * (signals.u - origin))[:, unweighted])
        return costs

    def _price_rows(self) -> Array | None:
        """Return the matrix L that makes x' L theta the price of all planned inputs."""
        signals, price = self.signals, self.problem.task.input_price
        if price is None:
            return None
        total = (price @ signals.u).sum(axis=0)
        return np.outer(total[: signals.unknowns], signals.one[0, signals.unknowns :])

    def _weight_scales(self, cost: Array) -> Array:
        """Return the typical norm of each unknown's column of `cost`, for breaking ties.

        Inputs are compared in units of their standard deviations, so that channels are alike.
        """
        place = self.signals.blocks.place
        free, planned = place["free"], place["u"]
        weight_scales = np.sqrt(np.square(cost[:, : planned.stop]).sum(axis=0))
        weight_scales[free] = weight_scales[free].max(initial=0.0) or 1.0
        if self._inputs_are_weighted:
            # The optimal inputs are unique, however much an unstable plant amplifies some of them.
            weight_scales[planned] = 0.0
        else:
            u_scale = np.tile(self._u_scale, len(self.signals.u))
            weight_scales[planned] = ((weight_scales[planned] * u_scale).max() or 1.0) / u_scale
        return weight_scales
