"""The control problem, block by block. Over the horizon, and the tail if there is one:

    minimise    sum |y - r|_Q^2 + |u - level|_R^2 + |du|_S^2 + price' u + w |s|^2
                + |penalty [z; v; x]|^2 + the terminal cost
    subject to  y = response [z; v; x],
                |du| <= rate_max,  input_min <= u <= input_max,  joint limits on u,
                output_min <= y - s <= output_max

A plan can keep a band by means of an inverse response, and leave the reckoning to the time after
its end. So with a terminal cost, the mean outputs of ever longer stretches after the tail have
limits too. Their set-point may differ from the task's by an aim that is chosen. Slack and aim count
once for each step of theirs.

A new cost is a line in `_fixed_costs` or `condense`, a new limit one in `LimitRows`.
"""

import math
from dataclasses import replace

import numpy as np

from agents.control.limits import LimitRows, Limits
from agents.control.optimisers.program import Program, minimise
from agents.control.signals import Signals, held
from agents.control.terminal import TerminalCost
from agents.linalg import square_root, stacked
from agents.models.predictor import Predictor
from agents.models.scaling import SignalScaling
from ddpc_gym import Task
from ddpc_gym.checks import Array

# In lengths of the plan. It cannot put off an inverse response that is shorter than the first.
_STRETCHES = (1 / 8, 1 / 4, 1 / 2, 1, 2, 4, 8)
# A price alone has no optimum. A move of an input's scale then costs this share of its price.
PRICE_CURVATURE = 1e-4


def usual_cost(task: Task, scales: SignalScaling) -> float:
    """Of one step, if the errors and the priced inputs are as large as the data's signals."""
    tracking = float(np.diag(task.error_weight) @ scales.y_scale**2)
    return tracking + _typical_input_cost(task, scales) or 1.0


def _typical_input_cost(task: Task, scales: SignalScaling) -> float:
    price = task.input_price
    return 0.0 if price is None else float(np.abs(price) @ scales.u_scale[: task.inputs])


class ControlProblem:
    """The part of the problem that no predictor changes.

    Args:
        tail: Steps with limits between the horizon and the terminal cost; None for neither.
        movable: As for `LimitRows`.

    Attributes:
        limits: The task's, at each step.
        stretches: The steps in each of those after the tail.
        scales, limited, bounds: Those of its `LimitRows`.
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
        """The program for a predictor in the plant's units."""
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

        # Output limits bind the prediction at v = 0. Else v would explain a violation away as
        # noise, at a small part of the slack's price, and the loop can diverge.
        soft = self._rows.soft(y) - signals.slack
        soft[:, signals.blocks.place["free"]] = 0.0
        rows, lower, upper = [self._hard, soft], self._lower, self._upper
        if sparse := predictor.sparse:
            rows.append(-sparse.coordinates @ self._arguments)
            lower, upper = (np.pad(side, (0, len(rows[-1]))) for side in (lower, upper))
        values, constraints = optimum.substituted(np.concatenate(rows))
        plan_gain, plan_correction = optimum.substituted(plan)

        # Directions of d that no limit feels stay at zero: without a 1-norm, all of v.
        is_constrained = constraints.any(axis=0)
        # Sized so that d is as large as the limits that it mends, which suits solver tolerances.
        size = np.abs(constraints).max(initial=0.0) or 1.0
        if sparse:
            sparse = replace(sparse, weight=sparse.weight * size**2, ridge=sparse.ridge * size**2)
        gain = np.concatenate([plan_gain[: task.inputs], -values, values])
        gain[task.inputs :, task.observation_size] += np.concatenate([upper, -lower])
        constraints = constraints[:, is_constrained] / size
        plan_correction = plan_correction[:, is_constrained] / size
        return Program(gain, values, constraints, plan_gain, plan_correction, size, sparse)

    def price_correction(self, program: Program, prices: Array) -> Array:
        """The d that is best without limits if the inputs have these rows of prices.

        With u = U d, the cost |d / size|^2 + (prices - the task's)' U d is least at this d. All
        inputs must have rows, which are U.
        """
        task, steps = self.task, len(self.signals.u)
        change = held(prices, steps) - (0.0 if task.input_price is None else task.input_price)
        first = steps * int(self.limited["rate"].sum())
        rows = program.constraints[first : first + change.size]
        return -(program.size**2) / 2 * (change * self.scales["input"]).ravel() @ rows

    def _input_level(self) -> Array:
        task, signals = self.task, self.signals
        if task.input_level is not None:
            return task.input_level[:, None] * signals.one
        if self._scaling.offset_free:
            # Any fixed level would pull the input away from the one that removes the offset.
            return signals.u_past[-1]
        return self._scaling.u_centre[: task.inputs, None] * signals.one

    def _fixed_costs(self) -> dict[str, Array]:
        """Rows whose squares are the costs that do not depend on the predictor."""
        task, signals, u_scale = self.task, self.signals, self.scales["input"]
        input_cost = _typical_input_cost(task, self._scaling)
        typical = usual_cost(task, self._scaling)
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
        """The matrix L that makes x' L theta the price of all planned inputs."""
        signals = self.signals
        if self.task.input_price is None:
            return None
        total = (self.task.input_price @ signals.u).sum(axis=0)
        return np.outer(total[: signals.unknowns], signals.one[0, signals.unknowns :])

    def _weight_scales(self, cost: Array) -> Array:
        """The size of each unknown's weight: of inputs by their scale, so that channels compare."""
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
