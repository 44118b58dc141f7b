"""The planner of one move in the step test: a small nonlinear predictive control problem.

A move is one step of the inputs, held for a given time. `Steering` plans each with this module. The
plan has two inputs: u_1 for the hold time, and then u_2, which would stop the outputs. u_2 is
seldom applied. It shows that u_1 can be taken back in time, which matters for an integrator.
Bounded nonlinear least squares minimises

    mean |w (y - r)|^2  +  |10 excess(y)|^2  +  |5 excess(y_m)|^2
                        +  |0.03 (u_1 - u_p)|^2  +  |0.03 (u_2 - u_1)|^2

Here y is the model's forecast, r is the target level and w weights the outputs. The mean is over
the times after the hold and the dead time. The excess terms are soft constraints. excess(y) is the
violation of the move's output limits. excess(y_m) is that of the band by y_m, the forecast if the
move's effect were larger by the gain margin. u_p is a preferred input.

Outputs are scaled so that their band, the range to cover, runs from 0 to 1. In the cost, inputs are
fractions of the range that this move may use.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from agents.identification.dataset import MAX_ITERATIONS
from agents.identification.process.online_fit import MAX_POINTS
from agents.models.hammerstein_wiener import ChannelNonlinearities
from agents.models.miso_process import OutputModel
from ddpc_gym.checks import Array

# Both weights are relative to the tracking error's. A violation of the limits must outweigh that
# error, while the terms in the inputs only break ties.
_LIMIT_WEIGHT, _INPUT_WEIGHT = 10.0, 0.03


class MoveGoal(NamedTuple):
    """The target and the constraints of one move, in scaled signals.

    Attributes:
        level: The target r of each output.
        weight: The weight w of each output's tracking error.
        preferred_input: The input u_p to choose where the target leaves a choice.
        outputs: The soft lower and upper limits of the outputs, of shape (2, outputs).
        inputs: The hard lower and upper limits of the inputs, of shape (2, inputs).
        margin: The gain margin: the factor by which the move's effect may exceed the model's.
    """

    level: Array
    weight: Array | float
    preferred_input: Array
    outputs: Array
    inputs: Array
    margin: float


def plan_move(
    models: list[OutputModel], now: Array, forecast: Array, hold: int, goal: MoveGoal
) -> Array:
    """Return the inputs u_1 and u_2 of the best plan, of shape (2, inputs).

    Args:
        models: The model of each output.
        now: The present input.
        forecast: The free response: the outputs if the input stayed at `now`, of shape (samples,
            outputs). Its length is the prediction horizon.
        hold: The number of samples for which u_1 is held.
        goal: The move's target and constraints.
    """
    low, high = goal.inputs
    free, width = high - low > 1e-12, high - low + 1e-12
    if not free.any():
        return np.array([low, low])
    times = np.unique(np.linspace(0, len(forecast) - 1, MAX_POINTS).astype(int))
    effects, tracking_weights = [], np.ones((len(times), len(models)))
    for output, model in enumerate(models):
        for channel, path in model.paths.items():
            step = np.append(0.0, path.dynamics.response(np.ones(len(forecast))))
            steps = step[np.array([times + 1, times + 1 - hold]).clip(min=0)]
            effects.append((output, channel, path, steps))
        main = max(model.paths.values(), key=lambda path: path.evidence)
        tracking_weights[:, output] = times + 1 >= min(hold + main.dynamics.dead_time, times[-1])
    tracking_weights *= goal.weight / np.sqrt(tracking_weights.sum(axis=0))
    curves = ChannelNonlinearities(enumerate(model.curve for model in models))
    free_response = curves.forward(forecast[times])
    edges = np.minimum(goal.outputs[0], 0.0), np.maximum(goal.outputs[1], 1.0)

    def inputs(fractions: Array) -> Array:
        u = np.array([low, low])
        u[:, free] += fractions.reshape(2, -1) * width[free]
        return u

    def residuals(fractions: Array) -> Array:
        u, effect = inputs(fractions), np.zeros_like(free_response)
        for output, channel, path, steps in effects:
            effect[:, output] += np.diff(path.curve(np.append(now[channel], u[:, channel]))) @ steps
        y, amplified = (
            curves.inverse(free_response + effect),
            curves.inverse(free_response + goal.margin * effect),
        )
        parts = (
            (y - goal.level) * tracking_weights,
            _LIMIT_WEIGHT * (y - y.clip(*goal.outputs)),
            _LIMIT_WEIGHT / 2 * (amplified - amplified.clip(*edges)),
            _INPUT_WEIGHT * (u[0] - goal.preferred_input) / width,
            _INPUT_WEIGHT * (u[1] - u[0]) / width,
        )
        return np.concatenate([part.ravel() for part in parts])

    # The solver needs a start strictly inside the bounds.
    start = np.tile(((now - low) / width)[free].clip(0.01, 0.99), 2)
    return inputs(least_squares(residuals, start, bounds=(0, 1), max_nfev=MAX_ITERATIONS).x)
