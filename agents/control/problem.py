"""The control problem, block by block. Over the horizon, and the tail if there is one:

    minimise    sum |y - r|_Q^2 + |u - level|_R^2 + |du|_S^2 + price' u + w |s|^2
                + |penalty [z; v; x]|^2 + the terminal cost
    subject to  y = response [z; v; x],
                |du| <= rate_max,  input_min <= u <= input_max,  joint limits on u,
                output_min <= y - s <= output_max

A new cost is a line in `_fixed_costs` or `condense`, a new limit one in `_bounds` and `_hard_rows`.
"""

from dataclasses import replace

import numpy as np

from agents.control.limits import Limits
from agents.control.program import NO_LIMIT, Program, minimise
from agents.control.signals import Signals
from agents.control.terminal import Continuation
from agents.identification.coordinates import Coordinates
from agents.linalg import root, stacked
from agents.predictor import Predictor
from ddpc_gym import Task
from ddpc_gym.checks import Array

# An output beyond its limit costs this many times as much as a tracking error of that size.
OUTPUT_LIMIT_WEIGHT = 1e4
# A price alone has no optimum. A move of an input's scale then costs this share of its price.
PRICE_CURVATURE = 1e-4


class ControlProblem:
    """The part of the problem that no predictor changes.

    Args:
        tail: Steps with limits between the horizon and the terminal cost; None for neither.
        movable: The limits, "input" or "output", that get rows even where the task has none.

    Attributes:
        limits: The task's, at each step.
        limited: For "rate", "input", "joint" and "output": which channels have rows.
    """

    def __init__(
        self,
        task: Task,
        coordinates: Coordinates,
        predictor: Predictor,
        tail: int | None = None,
        movable: frozenset[str] = frozenset(),
    ) -> None:
        self.task, self.tail, self.movable, self._coordinates = task, tail, movable, coordinates
        steps = task.future + (tail or 0)
        u_scale, y_scale = coordinates.u_scale[: task.inputs], coordinates.y_scale
        no_rows = np.zeros((0, task.inputs + 1))
        self._joint = no_rows if task.joint_limits is None else task.joint_limits
        self.scales = {
            "rate": u_scale,
            "input": u_scale,
            "joint": np.abs(self._joint[:, :-1]) @ u_scale,
            "output": y_scale,
        }
        self.limits = Limits.of(task, steps)
        self.limited = {
            name: np.isfinite(lower[0]) | np.isfinite(upper[0]) | (name in movable)
            for name, (lower, upper) in self._bounds(self.limits).items()
        }
        slack = steps * int(self.limited["output"].sum())
        signals = self.signals = Signals(task, predictor.states, steps, predictor.free, slack)
        self._arguments = stacked(signals.z, signals.free, signals.state)
        self._change = np.diff(np.concatenate([signals.u_past[-1:], signals.u]), axis=0)
        self._level = self._input_level()
        self._error_root = root(task.error_weight)
        costs = stacked(*self._fixed_costs().values())
        self._costs, self._price = costs[costs.any(axis=1)], self._price_rows()
        self._hard = stacked(*(self._scaled(*named) for named in self._hard_rows().items()))
        self._lower, self._upper = self.bounds(self.limits)
        self._preferred = stacked(signals.free, signals.slack, signals.u - signals.u_past[-1])
        scaled_weight = (task.input_weight + task.change_weight) * np.outer(u_scale, u_scale)
        self._inputs_are_weighed = np.linalg.matrix_rank(scaled_weight) == task.inputs

    def bounds(self, limits: Limits) -> tuple[Array, Array]:
        """The lower and the upper bound of each row of a program."""
        sides = [
            (np.stack(pair) / self.scales[name])[..., self.limited[name]].reshape(2, -1)
            for name, pair in self._bounds(limits).items()
        ]
        lower, upper = np.hstack(sides).clip(-NO_LIMIT, NO_LIMIT)
        return lower, upper

    def condense(self, predictor: Predictor) -> Program:
        """The program for a predictor in the plant's units."""
        task, signals = self.task, self.signals
        y = (predictor.response @ self._arguments).reshape(task.future, task.outputs, -1)
        plan, costs = stacked(signals.u[: task.future], y), [self._costs]
        if predictor.penalty is not None:
            costs.append(predictor.penalty @ self._arguments)
        if self.tail is not None:
            continuation = Continuation(task, self._coordinates, predictor)
            y_tail, terminal_cost = continuation.extend(signals, y, self._level)
            y = np.concatenate([y, y_tail])
            costs.append(terminal_cost)
        cost = stacked(self._error_root @ (y - signals.reference), *costs)
        optimum = minimise(cost, self._price, self._sizes(cost), self._preferred)

        # Output limits bind the prediction at v = 0. Else v would explain a violation away as
        # noise, at a small part of the slack's price, and the loop can diverge.
        soft = stacked(self._scaled("output", y)) - signals.slack
        soft[:, signals.blocks.place["free"]] = 0.0
        rows, lower, upper = [self._hard, soft], self._lower, self._upper
        if sparse := predictor.sparse:
            rows.append(-sparse.coordinates @ self._arguments)
            lower, upper = (np.pad(side, (0, len(rows[-1]))) for side in (lower, upper))
        values, constraints = optimum.substituted(np.concatenate(rows))
        plan_gain, plan_correction = optimum.substituted(plan)

        # Directions of d that no limit feels stay at zero: without a 1-norm, all of v.
        felt = constraints.any(axis=0)
        # Sized so that d is as large as the limits that it mends, which suits solver tolerances.
        size = np.abs(constraints).max(initial=0.0) or 1.0
        if sparse:
            sparse = replace(sparse, weight=sparse.weight * size**2, ridge=sparse.ridge * size**2)
        gain = np.concatenate([plan_gain[: task.inputs], -values, values])
        gain[task.inputs :, task.observation_size] += np.concatenate([upper, -lower])
        constraints, plan_correction = constraints[:, felt] / size, plan_correction[:, felt] / size
        return Program(gain, values, constraints, plan_gain, plan_correction, sparse)

    def _input_level(self) -> Array:
        task, signals = self.task, self.signals
        if task.input_level is not None:
            return task.input_level[:, None] * signals.one
        if self._coordinates.offset_free:
            # Any fixed level would pull the input away from the one that removes the offset.
            return signals.u_past[-1]
        return self._coordinates.u_centre[: task.inputs, None] * signals.one

    def _fixed_costs(self) -> dict[str, Array]:
        """Rows whose squares are the costs that do not depend on the predictor."""
        task, signals, u_scale = self.task, self.signals, self.scales["input"]
        spending = 0.0 if task.input_price is None else np.abs(task.input_price) @ u_scale
        tracking = np.diag(task.error_weight) @ self.scales["output"] ** 2
        costs = {
            "input": root(task.input_weight) @ (signals.u - self._level),
            "change": root(task.change_weight) @ self._change,
            "slack": np.sqrt(OUTPUT_LIMIT_WEIGHT * (tracking + spending or 1.0)) * signals.slack,
        }
        unweighed = np.diag(task.input_weight + task.change_weight) == 0
        if spending and unweighed.any():
            curvature = np.sqrt(PRICE_CURVATURE * spending) / u_scale[:, None]
            costs["curvature"] = (curvature * (signals.u - signals.u_past[-1]))[:, unweighed]
        return costs

    def _price_rows(self) -> Array | None:
        """The matrix L that makes x' L theta the price of all planned inputs."""
        signals = self.signals
        if self.task.input_price is None:
            return None
        total = (self.task.input_price @ signals.u).sum(axis=0)
        return np.outer(total[: signals.unknowns], signals.one[0, signals.unknowns :])

    def _hard_rows(self) -> dict[str, Array]:
        u = self.signals.u
        return {"rate": self._change, "input": u, "joint": self._joint[:, :-1] @ u}

    def _bounds(self, limits: Limits) -> dict[str, tuple[Array, Array]]:
        return {
            "rate": (-limits.rate_max, limits.rate_max),
            "input": (limits.input_min, limits.input_max),
            "joint": (np.full_like(limits.joint_max, -np.inf), limits.joint_max),
            "output": (limits.output_min, limits.output_max),
        }

    def _scaled(self, name: str, rows: Array) -> Array:
        return (rows / self.scales[name][:, None])[:, self.limited[name]]

    def _sizes(self, cost: Array) -> Array:
        """The size of each unknown's weight: of inputs by their scale, so that channels compare."""
        place = self.signals.blocks.place
        free, planned = place["free"], place["u"]
        sizes = np.sqrt(np.square(cost[:, : planned.stop]).sum(axis=0))
        sizes[free] = sizes[free].max(initial=0.0) or 1.0
        if self._inputs_are_weighed:
            sizes[planned] = 0.0  # they are unique, however much an unstable plant amplifies some
        else:
            u_scale = np.tile(self.scales["input"], len(self.signals.u))
            sizes[planned] = ((sizes[planned] * u_scale).max() or 1.0) / u_scale
        return sizes
