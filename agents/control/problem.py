"""The optimal control problem of linear MPC, and its condensation into a quadratic program (QP).

`Controller` builds the problem once per task and condenses it once per predictor. Over the horizon,
and the tail of further constrained steps that precedes a terminal cost:

    minimise    sum |y - r|_Q^2 + |u - level|_R^2 + |du|_S^2 + price' u + w |s|^2
                + |penalty [z; v; x]|^2 + the terminal cost
    subject to  y = response [z; v; x],
                |du| <= rate_max,  input_min <= u <= input_max,  joint limits on u,
                output_min <= y - s <= output_max

y, r, u and du are the outputs, set-points, inputs and input changes. Q, R and S are the task's
weights, and s is the slack of the soft output limits, with weight w. Joint limits are a u <= b,
across inputs. `response` and `penalty` come from the `Predictor`: z is its regressor, v its free
variables, such as DeePC's, and x its state.

A plant with an inverse response can be kept within its output limits for a while, at the price of a
violation after the plan ends. So with a terminal cost, a heuristic also limits the mean outputs
over ever longer intervals after the tail, called stretches. The optimiser may offset the set-point
for these. Slack and offset are weighted by the number of steps for which they last.

To add a cost, add a line to `_fixed_costs` or `condense`. To add a limit, extend `LimitRows`.
"""

import math
from dataclasses import replace

import numpy as np

from agents.control.limits import LimitRows, Limits
from agents.control.optimisers.program import Program, minimise
from agents.control.signals import Signals, hold_last_row
from agents.control.terminal import TerminalCost
from agents.linalg import square_root, stacked
from agents.models.predictor import Predictor
from agents.models.scaling import SignalScaling
from ddpc_gym import Task
from ddpc_gym.checks import Array

# The stretches have these lengths, as multiples of horizon plus tail. A plan cannot postpone an
# inverse response that is over within the shortest stretch.
_STRETCHES = (1 / 8, 1 / 4, 1 / 2, 1, 2, 4, 8)
# A linear price alone has no optimum, so an input without a weight gets a small quadratic one. A
# move of one standard deviation then costs this fraction of the inputs' typical cost.
PRICE_CURVATURE = 1e-4


def typical_stage_cost(task: Task, scales: SignalScaling) -> float:
    """Return the typical cost of one step, the yardstick for penalty weights.

    This is the cost if each error and each priced input is one standard deviation of the fitted
    data, or 1 if that cost is zero.
    """
    tracking = float(np.diag(task.error_weight) @ scales.y_scale**2)
    return tracking + _typical_input_cost(task, scales) or 1.0


def _typical_input_cost(task: Task, scales: SignalScaling) -> float:
    """Return the absolute price of one standard deviation of every input."""
    price = task.input_price
    return 0.0 if price is None else float(np.abs(price) @ scales.u_scale[: task.inputs])


class ControlProblem:
    """The costs and limits of linear MPC, which `condense` combines with a predictor.

    Args:
        task: The horizons, with limits and weights per controller step.
        scaling: The scales and centres of the signals in the fitted data.
        predictor: Gives only the numbers of free variables and states.
        tail: The number of constrained steps between the horizon and the terminal cost, or None for
            no terminal cost.
        movable: The kinds of limit, "input" or "output", that get rows even where the task has
            none, so that they can be set at run time.

    Attributes:
        signals: The selection matrices for the decision variables and parameters.
        limits: The task's limits at each step.
        stretches: The number of steps in each stretch after the tail.
        scales, limited, bounds: The members of the same names of its `LimitRows`.
    """

    def __init__(
        self,
        task: Task,
        scaling: SignalScaling,
        predictor: Predictor,
        tail: int | None = None,
        movable: frozenset[str] = frozenset(),
    ) -> None:
        self.task, self.tail, self.movable, self._scaling = task, tail, movable, scaling
        steps = task.future + (tail or 0)
        rows = self._rows = LimitRows(task, scaling, movable)
        self.scales, self.limited, self.bounds = rows.scales, rows.limited, rows.bounds
        banded = int(self.limited["output"].sum())
        has_stretches = tail is not None and banded > 0
        self.stretches = [math.ceil(n * steps) for n in _STRETCHES] if has_stretches else []
        self.limits = Limits.of(task, steps, len(self.stretches))
        self._durations = np.repeat([1] * steps + self.stretches, banded)
        block_sizes = (predictor.free, len(self._durations), task.outputs * bool(self.stretches))
        signals = self.signals = Signals(task, predictor.states, steps, *block_sizes)
        self._arguments = stacked(signals.z, signals.free, signals.state)
        self._change = np.diff(np.concatenate([signals.u_past[-1:], signals.u]), axis=0)
        self._level = self._input_level()
        self._error_sqrt = square_root(task.error_weight)
        costs = stacked(*self._fixed_costs().values())
        self._costs, self._price = costs[costs.any(axis=1)], self._price_rows()
        self._hard = rows.hard(signals.u, signals.u_past[-1:])
        self._lower, self._upper = self.bounds(self.limits)
        self._preferred = stacked(
            signals.free, signals.slack, signals.set_point_offset, signals.u - signals.u_past[-1]
        )
        u_scale = self.scales["input"]
        scaled_weight = (task.input_weight + task.change_weight) * np.outer(u_scale, u_scale)
        self._inputs_are_weighted = np.linalg.matrix_rank(scaled_weight) == task.inputs

    def condense(self, predictor: Predictor) -> Program:
        """Eliminate the outputs by a predictor in the plant's units, and return the QP."""
        task, signals = self.task, self.signals
        y = (predictor.response @ self._arguments).reshape(task.future, task.outputs, -1)
        plan, costs = stacked(signals.u[: task.future], y), [self._costs]
        if predictor.penalty is not None:
            costs.append(predictor.penalty @ self._arguments)
        if self.tail is not None:
            terminal = TerminalCost(task, self._scaling, predictor)
            y_tail, xi = terminal.extend(signals, y, self._level)
            y = np.concatenate([y, y_tail])
            costs.append(terminal.cost(xi))
        cost = stacked(self._error_sqrt @ (y - signals.reference), *costs)
        if self.stretches:
            y = np.concatenate([y, terminal.mean_outputs(signals, xi, self.stretches)])
        optimum = minimise(cost, self._price, self._weight_scales(cost), self._preferred)

        # Output limits bind the prediction at v = 0. Otherwise v would explain a violation away as
        # noise, at a fraction of the slack's cost, and the loop could diverge.
        soft = self._rows.soft(y) - signals.slack
        soft[:, signals.blocks.place["free"]] = 0.0
        rows, lower, upper = [self._hard, soft], self._lower, self._upper
        if sparse := predictor.sparse:
            rows.append(-sparse.coordinates @ self._arguments)
            lower, upper = (np.pad(side, (0, len(rows[-1]))) for side in (lower, upper))
        values, constraints = optimum.substituted(np.concatenate(rows))
        plan_gain, plan_correction = optimum.substituted(plan)

        # Entries of d that enter no constraint stay at zero. Without a 1-norm, all of v does.
        is_constrained = constraints.any(axis=0)
        # Scale d to be about as large as the violations it removes, which suits solver tolerances.
        size = np.abs(constraints).max(initial=0.0) or 1.0
        if sparse:
            sparse = replace(sparse, weight=sparse.weight * size**2, ridge=sparse.ridge * size**2)
        gain = np.concatenate([plan_gain[: task.inputs], -values, values])
        gain[task.inputs :, task.observation_size] += np.concatenate([upper, -lower])
        constraints = constraints[:, is_constrained] / size
        plan_correction = plan_correction[:, is_constrained] / size
        return Program(gain, values, constraints, plan_gain, plan_correction, size, sparse)

    def price_correction(self, program: Program, prices: Array) -> Array:
        """Return the unconstrained optimum of the QP's variable d under other input prices.

        `prices` has a row per step, of which the last is held. The inputs change by U d, and the
        result minimises |d / size|^2 + (prices - the task's prices)' U d. U is read from the rows
        of the input limits, so every input must have such rows.
        """
        task, steps = self.task, len(self.signals.u)
        change = hold_last_row(prices, steps) - (
            0.0 if task.input_price is None else task.input_price
        )
        first = steps * int(self.limited["rate"].sum())
        rows = program.constraints[first : first + change.size]
        return -(program.size**2) / 2 * (change * self.scales["input"]).ravel() @ rows

    def _input_level(self) -> Array:
        """Return the level from which the input weight R counts, as a selection matrix."""
        task, signals = self.task, self.signals
        if task.input_level is not None:
            return task.input_level[:, None] * signals.one
        if self._scaling.offset_free:
            # Any fixed level would pull the input away from the one that removes the offset.
            return signals.u_past[-1]
        return self._scaling.u_centre[: task.inputs, None] * signals.one

    def _fixed_costs(self) -> dict[str, Array]:
        """Return, by name, the rows whose squares are the costs that no predictor affects."""
        task, signals, u_scale = self.task, self.signals, self.scales["input"]
        input_cost = _typical_input_cost(task, self._scaling)
        typical = typical_stage_cost(task, self._scaling)
        excess = task.output_limit_weight * typical * self._durations[:, None]
        costs = {
            "input": square_root(task.input_weight) @ (signals.u - self._level),
            "change": square_root(task.change_weight) @ self._change,
            "slack": np.sqrt(excess) * signals.slack,
            "set_point_offset": np.sqrt(typical * sum(self.stretches)) * signals.set_point_offset,
        }
        unweighted = np.diag(task.input_weight + task.change_weight) == 0
        if input_cost and unweighted.any():
            curvature = np.sqrt(PRICE_CURVATURE * input_cost) / u_scale[:, None]
            costs["curvature"] = (curvature * (signals.u - signals.u_past[-1]))[:, unweighted]
        return costs

    def _price_rows(self) -> Array | None:
        """Return the matrix L that makes x' L theta the price of all planned inputs."""
        signals = self.signals
        if self.task.input_price is None:
            return None
        total = (self.task.input_price @ signals.u).sum(axis=0)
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
            u_scale = np.tile(self.scales["input"], len(self.signals.u))
            weight_scales[planned] = ((weight_scales[planned] * u_scale).max() or 1.0) / u_scale
        return weight_scales
