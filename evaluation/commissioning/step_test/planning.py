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

_POINTS = 200
# Beside an error from the level. An excess outweighs it; the wish only settles what is left open.
_EXCESS, _WISH, _BRAKING = 10.0, 0.03, 0.2
# The band, and what a move with its whole margin may go beyond it.
_EDGES = (-0.02, 1.02)


class Aim(NamedTuple):
    """What a move is for, and what it must keep to.

    Attributes:
        level, weight: Where each output should go, and how much that matters.
        wish: Where the inputs should go, if that leaves a choice.
        outputs, inputs: The limits, in two rows.
    """

    level: Array
    weight: Array | float
    wish: Array
    outputs: Array
    inputs: Array
    margin: float


def planned(models: list[OutputModel], now: Array, forecast: Array, hold: int, aim: Aim) -> Array:
    """Both inputs, in rows. `forecast` has the outputs by sample if the input stayed at `now`."""
    low, high = aim.inputs
    free, width = high - low > 1e-12, high - low + 1e-12
    if not free.any():
        return np.array([low, low])
    times = np.unique(np.linspace(0, len(forecast) - 1, _POINTS).astype(int))
    effects, counted = [], np.ones((len(times), len(models)))
    for output, model in enumerate(models):
        for channel, path in model.paths.items():
            step = np.append(0.0, path.dynamics.response(np.ones(len(forecast))))
            steps = step[np.array([times + 1, times + 1 - hold]).clip(min=0)]
            effects.append((output, channel, path, steps))
        main = max(model.paths.values(), key=lambda path: path.evidence)
        counted[:, output] = times + 1 >= min(hold + main.dynamics.dead_time, times[-1])
    counted *= aim.weight / np.sqrt(counted.sum(axis=0))
    curves = ChannelNonlinearities(enumerate(model.curve for model in models))
    coasting = curves.forward(forecast[times])
    edges = np.minimum(aim.outputs[0], _EDGES[0]), np.maximum(aim.outputs[1], _EDGES[1])

    def inputs(shares: Array) -> Array:
        u = np.array([low, low])
        u[:, free] += shares.reshape(2, -1) * width[free]
        return u

    def errors(shares: Array) -> Array:
        u, effect = inputs(shares), np.zeros_like(coasting)
        for output, channel, path, steps in effects:
            effect[:, output] += np.diff(path.curve(np.append(now[channel], u[:, channel]))) @ steps
        y, far = curves.inverse(coasting + effect), curves.inverse(coasting + aim.margin * effect)
        parts = (
            (y - aim.level) * counted,
            _EXCESS * (y - y.clip(*aim.outputs)),
            _EXCESS / 2 * (far - far.clip(*edges)),
            _WISH * (u[0] - aim.wish) / width,
            _BRAKING * (u[1] - u[0]) / width,
        )
        return np.concatenate([part.ravel() for part in parts])

    # The second start gets off a flat stretch of a curve.
    starts = (((now - low) / width)[free].clip(0.01, 0.99), np.full(free.sum(), 0.5))
    fits = [least_squares(errors, np.tile(x, 2), bounds=(0, 1), max_nfev=30) for x in starts]
    return inputs(min(fits, key=lambda fit: fit.cost).x)
