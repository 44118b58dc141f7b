"""What comes after the horizon: the one-step model, with set-point and disturbances held."""

import math

import numpy as np

from agents.control.signals import Signals
from agents.linalg import Blocks, riccati, square_root, stacked
from agents.models.predictor import Predictor
from agents.models.scaling import SignalScaling
from agents.models.state_space import filtered, realised
from ddpc_gym import Task
from ddpc_gym.checks import Array

# Relative to the other weights. It makes the best input unique where the task leaves it open.
_MIN_CHANGE_WEIGHT = 1e-9
# The tail covers all but this share of the moves that follow a step of the set-point.
_LATE_MOVE_FRACTION = 0.05
# The solver's work grows with the cube of the number of planned values.
_MAX_TAIL_VALUES = 120
# Round-off grows as the open loop does over horizon and tail.
_MAX_GROWTH = 1e6
# A move of an input's size counts like this share of an output's, for the controller that follows
# the tail. It is so quick that it leaves a band only where the plant allows nothing else.
_FAST_MOVE_WEIGHT = 1e-2


class TerminalCost:
    """The plant after the horizon, and the cost of going on for ever:

        V(xi) = xi' P xi = min over all moves of  sum_{k >= 0} the task's quadratic cost

    xi = [x, u, d, y, r, level, 1] holds the model's state, the last input, disturbance and output,
    the set-point and the level from which the input's weight counts, all scaled and centred.
    """

    def __init__(self, task: Task, scaling: SignalScaling, predictor: Predictor) -> None:
        if (model := predictor.model) is None:
            assert predictor.one_step is not None
            model = realised(predictor.one_step, scaling)
        self._task, self._scaling, self._model = task, scaling, model
        inputs, outputs = task.inputs, task.outputs
        xi = self._xi = Blocks(
            x=model.states,
            u=inputs,
            d=task.disturbances,
            y=outputs,
            r=outputs,
            level=inputs,
            one=1,
            move=inputs,
        )
        x, d, move, one = xi["x"], xi["d"], xi["move"], xi["one"]
        u = xi["u"] + move
        if scaling.offset_free:
            drive, y = stacked(move, 0 * d, one), xi["y"]
        else:
            drive, y = stacked(u, d, one), 0 * xi["y"]
        y = y + model.C @ x + model.D @ drive
        self._dynamics = stacked(model.A @ x + model.B @ drive, u, d, y, xi["r"], xi["level"], one)
        u_scale = scaling.u_scale[:inputs]
        weights = (
            square_root(task.error_weight) * scaling.y_scale,
            square_root(task.input_weight) * u_scale,
            square_root(task.change_weight) * u_scale,
        )
        scale = max(np.abs(weight).max() for weight in weights) or 1.0
        weighted = zip(weights, (y - xi["r"], u - xi["level"], move), strict=True)
        cost = [weight @ signal / scale for weight, signal in weighted]
        P, self._gain = riccati(
            self._dynamics, stacked(*cost, math.sqrt(_MIN_CHANGE_WEIGHT) * move)
        )
        self._sqrt_P, self._error = scale * square_root(P), y - xi["r"]

    def tail_steps(self) -> int:
        """How long the limits can still matter after the horizon.

        That is the time for the moves to die down, plus the time that the rate limit takes to
        cross the input's range.
        """
        task = self._task
        limits = (task.input_min, task.input_max, task.rate_max, task.output_min, task.output_max)
        if not (np.isfinite(np.concatenate(limits)).any() or task.joint_limits is not None):
            return 0
        max_steps = _MAX_TAIL_VALUES // task.inputs
        if (radius := np.abs(np.linalg.eigvals(self._model.A)).max()) > 1:
            growth_steps = int(math.log(_MAX_GROWTH) / math.log(radius))
            max_steps = max(0, min(max_steps, growth_steps - task.future))
        xi, moves = self._xi["r"][:, : len(self._dynamics)].T, []
        for _ in range(_MAX_TAIL_VALUES):
            move = self._gain @ xi
            xi = self._dynamics @ np.vstack([xi, move])
            moves.append(np.abs(move).sum())
        settling = np.count_nonzero(np.cumsum(moves[::-1]) > _LATE_MOVE_FRACTION * sum(moves))
        return min(max_steps, int(settling) + crossing_steps(task, self._scaling))

    def extend(self, signals: Signals, y: Array, level: Array) -> tuple[Array, Array]:
        """The tail's outputs after the predicted `y`, and xi at its end."""
        scaling, inputs, future = self._scaling, self._task.inputs, len(y)
        one = signals.one
        w = np.concatenate([signals.w_past, signals.w[:future]])
        w_working, y_working = scaling.linear_signals(w, np.concatenate([signals.y_past, y]), one)
        if len(signals.state):
            x = filtered(self._model, signals.state, w_working[-future:], y_working[-future:], one)
        else:  # after `past` samples, a one-step model has forgotten where it started
            last, zero_state = slice(-scaling.past, None), np.zeros((self._model.states, one.size))
            x = filtered(self._model, zero_state, w_working[last], y_working[last], one)
        w_centre, w_scale = scaling.u_centre[:, None] * one, scaling.u_scale[:, None]
        y_centre, y_scale = scaling.y_centre[:, None] * one, scaling.y_scale[:, None]
        xi = stacked(
            x,
            (w[-1] - w_centre) / w_scale,
            (y[-1] - y_centre) / y_scale,
            (signals.reference[-1] - y_centre) / y_scale,
            (level - w_centre[:inputs]) / w_scale[:inputs],
            one,
        )
        tail = np.empty((len(signals.u) - future, *y.shape[1:]))
        for k, move in enumerate(np.diff(signals.u[future - 1 :], axis=0) / w_scale[:inputs]):
            xi = self._dynamics @ np.vstack([xi, move])
            tail[k] = y_centre + y_scale * xi[self._xi.place["y"]]
        return tail, xi

    def cost(self, xi: Array) -> Array:
        """Rows whose square is V."""
        return self._sqrt_P @ xi

    def mean_outputs(self, signals: Signals, xi: Array, lengths: list[int]) -> Array:
        """The mean outputs over stretches of so many steps, which follow each other from xi on.

        They are those of a quick controller whose set-point is xi's plus `signals.aim`. An output
        without a weight takes its own level in place of xi's set-point.
        """
        scaling, place, size = self._scaling, self._xi.place, len(self._dynamics)
        gain = riccati(self._dynamics, stacked(self._error, _FAST_MOVE_WEIGHT * self._xi["move"]))[
            1
        ]
        loop, xi, means = self._dynamics @ np.vstack([np.eye(size), gain]), xi.copy(), []
        tracked = self._task.error_weight.diagonal()[:, None] > 0
        set_point = np.where(tracked, xi[place["r"]], xi[place["y"]])
        xi[place["r"]] = set_point + signals.set_point_offset
        y = np.eye(size)[place["y"]]
        for length in lengths:
            total = 0 * y
            for _ in range(length):
                total += (y := y @ loop)
            means.append(total @ xi / length)
        return scaling.y_centre[:, None] * signals.one + scaling.y_scale[:, None] * means


def input_span(task: Task, scaling: SignalScaling) -> Array:
    """The inputs' ranges. One without limits is taken to range as widely as in the data."""
    span = task.input_max - task.input_min
    return np.where(np.isfinite(span), span, 6 * scaling.u_scale[: task.inputs])


def crossing_steps(task: Task, scaling: SignalScaling) -> int:
    """The steps that the slowest input takes to cross its range."""
    return math.ceil((input_span(task, scaling) / task.rate_max).max())
