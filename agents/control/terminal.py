"""The terminal cost of linear MPC: the infinite-horizon LQR cost after the plan ends.

The condensed QP adds this cost where the horizon alone is too short. After the horizon, the plant
is represented by the predictor's one-step model in state-space form, with the set-point and the
disturbances held. The plan first continues on that model for some more steps with limits, called
the tail. The cost of all later steps, without limits, is

    V(xi) = xi' P xi = min over all input moves of  sum_{k >= 0} the task's quadratic cost

where P solves the discrete Riccati equation. The augmented state xi = [x, u, d, y, r, level, 1]
holds the model's state, the last input, disturbance and output, the set-point, and the level from
which the input weight counts. All are scaled and centred.
"""

import math

import numpy as np

from agents.control.problem import Problem, signal_scales
from agents.control.signals import Signals
from agents.linalg import Blocks, riccati, square_root, stacked
from agents.models.predictor import Predictor
from agents.models.scaling import SignalScaling
from agents.models.state_space import observer_form, propagate_state
from agents.significance import SETTLING_BAND
from ddpc_gym import Task
from ddpc_gym.checks import Array
from ddpc_gym.numerics import ROUND_OFF

# The tail has at most this many input values (steps times inputs), because the solver's work grows
# with the cube of the number of planned values.
_MAX_TAIL_VALUES = 120
# An unstable model may grow by at most this factor over horizon and tail, because round-off grows
# with it.
_MAX_GROWTH = 1e6
# `mean_outputs` assumes an LQR for which an input move of one standard deviation costs as much as
# an error of this many standard deviations. That heuristic controller is so fast that it violates
# an output limit only where the plant allows nothing else.
_FAST_MOVE_WEIGHT = 1e-2


class TerminalCost:
    """The LQR cost V(xi) after the plan, and the model that predicts beyond the horizon.

    The methods take and return linear functions of the problem's variables, as matrices of shape
    ([time,] channel, columns); see `Signals`.
    """

    def __init__(self, problem: Problem, predictor: Predictor) -> None:
        task, scaling = problem.task, problem.scaling
        if (model := predictor.model) is None:
            assert predictor.one_step is not None
            model = observer_form(predictor.one_step, scaling)
        self._task, self._scaling, self._model = task, scaling, model
        self._has_limits = any(
            np.isfinite([limit.term.lower, limit.term.upper]).any()
            for limit in problem.limits.values()
        )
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
        stage: dict[str, Array] = {"y": y, "dy": y - xi["y"], "error": y - xi["r"]}
        stage |= {"u": u, "du": move, "effort": u - xi["level"]}
        cost, scale = _scaled_costs(problem, stage, one)
        # A tiny weight on the moves makes the optimal input unique where the task leaves it open.
        P, self._gain = riccati(self._dynamics, stacked(*cost, math.sqrt(ROUND_OFF) * move))
        self._sqrt_P, self._error = scale * square_root(P), y - xi["r"]

    def tail_steps(self) -> int:
        """Estimate for how many steps after the horizon the limits can still matter.

        The heuristic is the time in which the LQR makes all but `SETTLING_BAND` of its movement
        after a set-point step, plus `crossing_steps`. A task without limits gets 0.
        """
        task = self._task
        if not self._has_limits:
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
        settling = np.count_nonzero(np.cumsum(moves[::-1]) > SETTLING_BAND * sum(moves))
        return min(max_steps, int(settling) + crossing_steps(task, self._scaling))

    def extend(self, signals: Signals, y: Array, level: Array) -> tuple[Array, Array]:
        """Continue the prediction through the tail. Return the tail's outputs and the final xi.

        `y` holds the outputs over the horizon, and `level` is the origin of the input weight.
        """
        scaling, inputs, future = self._scaling, self._task.inputs, len(y)
        one = signals.one
        w = np.concatenate([signals.w_past, signals.w[:future]])
        w_working, y_working = scaling.linear_signals(w, np.concatenate([signals.y_past, y]), one)
        if len(signals.state):
            x = propagate_state(
                self._model, signals.state, w_working[-future:], y_working[-future:], one
            )
        else:  # an ARX model's state depends on the last `past` samples alone
            last, zero_state = slice(-scaling.past, None), np.zeros((self._model.states, one.size))
            x = propagate_state(self._model, zero_state, w_working[last], y_working[last], one)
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
        """Return the rows whose sum of squares is V(xi)."""
        return self._sqrt_P @ xi

    def mean_outputs(self, signals: Signals, xi: Array, lengths: list[int]) -> Array:
        """Return the mean outputs over consecutive intervals of `lengths` steps, from xi on.

        The model runs under a fast LQR, whose set-point is that of xi plus
        `signals.set_point_offset`. An output without an error weight takes its own last value in
        place of xi's set-point.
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


def _scaled_costs(
    problem: Problem, stage: dict[str, Array], one: Array
) -> tuple[list[Array], float]:
    """Return the rows of each penalty for scaled and centred signals, and a common factor.

    The rows are divided by that factor, so that the largest weight on any signal is 1.
    """
    task, scaling = problem.task, problem.scaling
    scales = signal_scales(task, scaling)
    centres = {"y": scaling.y_centre, "u": scaling.u_centre[: task.inputs]}
    costs, largest = [], 0.0
    for penalty, root in problem.penalties:
        factors = penalty.factors
        weights = {name: root @ factor * scales[name] for name, factor in factors.items()}
        at_centre = sum(factors[name] @ centres[name] for name in factors.keys() & centres)
        constant = root @ (np.zeros(len(root)) + at_centre - penalty.target)
        rows = sum(weight @ stage[name] for name, weight in weights.items())
        costs.append(rows + constant[:, None] * one)
        largest = max(largest, *(np.abs(weight).max() for weight in weights.values()))
    return [rows / (largest or 1.0) for rows in costs], largest or 1.0


def input_span(task: Task, scaling: SignalScaling) -> Array:
    """Return each input's range: between its limits, or else 6 standard deviations of the data."""
    span = task.input_max - task.input_min
    return np.where(np.isfinite(span), span, 6 * scaling.u_scale[: task.inputs])


def crossing_steps(task: Task, scaling: SignalScaling) -> int:
    """Return the steps that the slowest input takes to cross its range at its rate limit."""
    return math.ceil((input_span(task, scaling) / task.rate_max).max())
