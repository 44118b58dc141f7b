"""One move of a test: an input for a hold, and a second one that would then stop the outputs.

    minimise  |y - level|^2 after the hold  +  a large weight on y beyond its limits
              + the same on y beyond the band, if the move had `margin` times its effect

The second input is seldom applied. It proves that the first can be taken back in time.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from agents.models.hammerstein_wiener import ChannelNonlinearities
from agents.models.miso_process import OutputModel
from ddpc_gym.checks import Array

_MAX_POINTS = 200
# Beside an error from the level. An excess outweighs it; the wish only settles what is left open.
_LIMIT_WEIGHT, _PREFERENCE_WEIGHT, _BRAKING_WEIGHT = 10.0, 0.03, 0.2
# The band, and what a move with its whole margin may go beyond it.
_WIDENED_BAND = (-0.02, 1.02)


class MoveGoal(NamedTuple):
    """What a move is for, and what it must keep to.

    Attributes:
        level, weight: Where each output should go, and how much that matters.
        wish: Where the inputs should go, if that leaves a choice.
        outputs, inputs: The limits, in two rows.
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
    """Both inputs, in rows. `forecast` has the outputs by sample if the input stayed at `now`."""
    low, high = goal.inputs
    free, width = high - low > 1e-12, high - low + 1e-12
    if not free.any():
        return np.array([low, low])
    times = np.unique(np.linspace(0, len(forecast) - 1, _MAX_POINTS).astype(int))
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
    edges = (
        np.minimum(goal.outputs[0], _WIDENED_BAND[0]),
        np.maximum(goal.outputs[1], _WIDENED_BAND[1]),
    )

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
            _PREFERENCE_WEIGHT * (u[0] - goal.preferred_input) / width,
            _BRAKING_WEIGHT * (u[1] - u[0]) / width,
        )
        return np.concatenate([part.ravel() for part in parts])

    # The second start gets off a flat stretch of a curve.
    starts = (((now - low) / width)[free].clip(0.01, 0.99), np.full(free.sum(), 0.5))
    fits = [least_squares(residuals, np.tile(x, 2), bounds=(0, 1), max_nfev=30) for x in starts]
    return inputs(min(fits, key=lambda fit: fit.cost).x)
