"""The `Problem` as the nonlinear optimisers evaluate it, on the signals of simulated plans.

With z_k = [y_k, u_k, y_(k-1), u_(k-1)], every penalty and every limit is a row a of one table, with
bounds for each step. A penalty is a row whose two bounds are equal. The cost of a plan is

    sum_k  sum_a weight_a distance(a z_k, [lower_ak, upper_ak])^2  +  price_k' u_k
           + variance_weight' variance_k  +  a user's cost(y_k, u_k)

The compiled functions take the fields of `CostTable` as their last arguments.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from agents import differences
from agents.control.bounds import Bounds
from agents.control.problem import Problem, StageCost, stage_signals
from agents.linalg import Blocks, stacked
from agents.models.model import TRIAL_ROWS, on_trial
from agents.models.scaling import SignalScaling
from ddpc_gym import InputError, Task, checks
from ddpc_gym.checks import Array
from ddpc_gym.compiling import compiled, inlined

# A user's cost is differentiated over this fraction of each signal's scale. That is wide enough to
# round off a kink, and narrow enough to find a smooth optimum precisely.
_COST_STEP = 0.01


class CostTable(NamedTuple):
    """The rows of one step's problem.

    Attributes:
        rows: The penalties and then the scaled limits, in shape (rows, len(z)).
        bounds: Their lower and upper bounds, in shape (2, steps, rows).
        weights: The weight of each row. It is 0 for a limit that every roll-out meets.
        penalties: The number of rows that are penalties.
        price: The linear cost of the inputs, in shape (steps, inputs).
    """

    rows: Array
    bounds: Array
    weights: Array
    penalties: int
    price: Array


class StageRows:
    """The part of a `CostTable` that is the same at every step of a run.

    Attributes:
        hessian: The H of the penalties' cost z' H z, in shape (1, len(z), len(z)).
        is_soft: A mask of the limits' rows that are soft.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, task = problem, problem.task
        p, m = task.outputs, task.inputs
        given = Blocks(y=p, u=m, y_last=p, u_last=m, reference=p, level=m, one=1)
        y, u = (np.stack([given[f"{name}_last"], given[name]]) for name in "yu")
        signals = stage_signals(y, u, given["reference"], given["level"])
        costs = stacked(*(penalty.rows(signals, given["one"]) for penalty in problem.penalties))
        costs, limits = costs[costs.any(axis=1)], problem.limits.items()
        rows = stacked(costs, *(limit.rows(signals) for _, limit in limits if limit.is_used.any()))
        self._rows, self._shifts = (part.copy() for part in np.hsplit(rows, [2 * (p + m)]))
        self._penalties = len(costs)
        self.hessian: Array = (self._rows[: len(costs)].T @ self._rows[: len(costs)])[None]
        counts = [limit.is_used.sum() for _, limit in limits]
        self.is_soft = np.repeat([limit.is_soft for _, limit in limits], counts)
        # A roll-out saturates each input by itself. Any other hard limit is penalised there.
        self._is_penalised = np.repeat(
            [name not in ("rate", "input") for name, _ in limits], counts
        )

    def table(self, bounds: Bounds, limit_weight: float) -> CostTable:
        """Return the table for these bounds, without set-points and with the task's own price."""
        steps, task = bounds["input"].shape[1], self._problem.task
        sides = [np.zeros((2, steps, self._penalties)), *self._problem.scaled_bounds(bounds)]
        weights = np.append(np.ones(self._penalties), limit_weight * self._is_penalised)
        price = np.zeros((steps, task.inputs)) + (
            0 if task.input_price is None else task.input_price
        )
        sides_at_zero = np.concatenate(sides, axis=2) - self._shifts[:, -1]
        return CostTable(self._rows, sides_at_zero, weights, self._penalties, price)

    def at(self, table: CostTable, reference: Array, level: Array, price: Array) -> CostTable:
        """Return a result of `table` with this step's set-points, input level and prices."""
        outputs = reference.shape[1]
        shift = reference.dot(self._shifts[:, :outputs].T) + self._shifts[:, outputs:-1].dot(level)
        return CostTable(table.rows, table.bounds - shift, table.weights, table.penalties, price)


class OwnCost(NamedTuple):
    """A user's cost, at one step.

    Attributes:
        function: The cost of rows of y and of [u, d].
        disturbances: The forecast of d, one row per step.
        scale: The scale of each of [y, u].
        outputs: The number of outputs.
    """

    function: StageCost
    disturbances: Array
    scale: Array
    outputs: int

    def of_rows(self, rows: Array) -> Array:
        """Return the cost of each row [y, u, d]."""
        given = self.function(rows[:, : self.outputs].copy(), rows[:, self.outputs :].copy())
        costs = checks.numbers("The result of the cost function", given)
        if costs.shape not in ((len(rows),), (len(rows), 1)):
            raise InputError(
                f"The cost function gave shape {costs.shape} for a batch of {len(rows)} rows. It "
                "must give one cost per row of y and u, such as (y[:, 0] - 1) ** 2 + u[:, 0]."
            )
        return costs.ravel()

    def totals(self, signals: Array) -> Array:
        """Return the cost of each plan in a batch, or infinity where that is not finite."""
        rows = np.dstack([signals[:, 1:], np.tile(self.disturbances, (len(signals), 1, 1))])
        totals, is_known = np.full(len(rows), np.inf), np.isfinite(rows).all(axis=(1, 2))
        if is_known.any():
            costs = self.of_rows(rows[is_known].reshape(-1, rows.shape[2]))
            totals[is_known] = costs.reshape(-1, rows.shape[1]).sum(axis=1)
        return np.where(np.isfinite(totals), totals, np.inf)

    def added_to(self, signals: Array, hessians: Array, gradients: Array) -> tuple[Array, Array]:
        """Add a convex quadratic model along one plan to the stage costs dz' H dz + 2 g' dz."""
        steps, size = _COST_STEP * self.scale, len(self.scale)
        points = np.hstack([signals[1:], self.disturbances])
        gradient, hessian = differences.gradient_and_hessian(self.of_rows, points, steps)
        values, vectors = np.linalg.eigh(hessian)
        convex = (vectors * values.clip(min=0.0)[:, None]) @ vectors.mT
        hessians = hessians.repeat(len(points), axis=0)
        hessians[:, :size, :size] += convex / np.outer(steps, steps) / 2
        gradients[:, :size] += gradient / steps / 2
        return hessians, gradients


def check_cost(function: StageCost, task: Task, scaling: SignalScaling) -> None:
    """Try a user's cost on a batch at rest, and raise `InputError` if it does not work."""
    u = scaling.u_centre[: task.inputs].tolist()
    row = np.concatenate([scaling.y_centre, task.limit(u, u), scaling.u_centre[task.inputs :]])
    own = OwnCost(function, row[:0], row[:0], task.outputs)
    with on_trial("The cost function", "It takes y and u, each with a row per case."):
        own.of_rows(np.tile(row, (TRIAL_ROWS, 1)))


@inlined
def _excess(signals: Array, k: int, row: int, rows: Array, bounds: Array) -> float:
    """Return by how much a row at step k lies above its upper bound, or below its lower one."""
    size, value = signals.shape[1], 0.0
    for i in range(size):
        value += rows[row, i] * signals[k + 1, i] + rows[row, size + i] * signals[k, i]
    return value - min(max(value, bounds[0, k, row]), bounds[1, k, row])


@compiled
def total_costs(signals: Array, variances: Array, variance_weight: Array, *table: Any) -> Array:
    """Return the cost of each plan in a batch, or infinity for a plan that has diverged.

    `signals` has the shape (batch, steps + 1, p + m), and `variances` (batch, steps, p).
    """
    rows, bounds, weights, _, price = table
    p, sums = len(variance_weight), np.empty(len(signals))
    for plan in range(len(signals)):
        total, own = 0.0, signals[plan]
        for k in range(len(price)):
            for row in range(len(rows)):
                if weights[row]:
                    total += weights[row] * _excess(own, k, row, rows, bounds) ** 2
            for i in range(p):
                total += variance_weight[i] * variances[plan, k, i]
            for i in range(price.shape[1]):
                total += price[k, i] * own[k + 1, p + i]
        sums[plan] = total if math.isfinite(total) else math.inf
    return sums


@compiled
def half_gradients(signals: Array, *table: Any) -> Array:
    """Return half the gradient by z of the penalties and the price, at each step of one plan."""
    rows, bounds, _, penalties, price = table
    gradients, p = np.zeros((len(price), rows.shape[1])), signals.shape[1] - price.shape[1]
    for k in range(len(price)):
        for row in range(penalties):
            residual = _excess(signals, k, row, rows, bounds)
            for i in range(rows.shape[1]):
                gradients[k, i] += residual * rows[row, i]
        for i in range(price.shape[1]):
            gradients[k, p + i] += price[k, i] / 2
    return gradients


@compiled
def meets_limits(signals: Array, *table: Any) -> bool:
    """Whether one plan's signals meet every limit."""
    rows, bounds, _, penalties, price = table
    for k in range(len(price)):
        for row in range(penalties, len(rows)):
            if _excess(signals, k, row, rows, bounds) != 0:
                return False
    return True
