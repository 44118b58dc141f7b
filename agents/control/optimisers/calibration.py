"""The scales of a given model's signals, measured on the model itself where there is no data.

The nonlinear optimisers need scales for their difference steps, their damping and the weight on
soft limits. With these, a plan does not depend on the units of the signals. The heuristic steps
each input from the present state, for a quarter of the horizon, or all of it after a dead time:

- An input with two limits is stepped to both, and its scale is half its range.
- Any other is stepped by powers of ten. Its scale is the smallest step that moves some output by
  the distance that this has to go: to its set-point or nearest limit, or else to 0, or else by 1.
- An output's scale is half the gap between its limits, or else half the spread of its responses to
  those steps. If it does not respond, the scale is that distance.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from agents.models.scaling import SignalScaling
from ddpc_gym import Task
from ddpc_gym.checks import Array
from ddpc_gym.numerics import ROUND_OFF

# These steps span the units that are in use, from pico to tera.
_STEP_SIZES = 10.0 ** np.arange(-12, 13)


def measured_scaling(
    task: Task, scaling: SignalScaling, outputs_under: Callable[[Array], Array], obs: Array
) -> SignalScaling:
    """Return a guessed `scaling` with measured scales of the inputs and outputs.

    `outputs_under` simulates a batch of input plans from the state of the observation `obs`. Its
    argument and its result have the shape (batch, steps, channel).
    """
    (*_, u), (*_, y), reference = task.split(obs)
    set_point = np.where(task.error_weight.diagonal(), reference[-1], y)
    to_limit = np.abs(np.array(task.bands(obs))[:, -1] - y).min(axis=0)
    to_goal = np.where(set_point != y, np.abs(set_point - y), np.nan_to_num(to_limit, posinf=0.0))
    distance = next(d for d in (to_goal, np.abs(y), np.ones(len(y))) if d.any())

    def responses(channel: int, below: Array, above: Array) -> Array:
        """Half the spread of the outputs under two levels and the last one, by (pair, output)."""
        plans = np.tile(u, (3, len(below), task.future, 1))
        plans[:2, ..., channel] = np.array([below, above])[..., None]
        outputs = outputs_under(plans.reshape(-1, *plans.shape[2:]))
        spread = np.nan_to_num(np.ptp(np.split(outputs, 3), axis=0) / 2, posinf=0.0)
        early = spread[:, : -(-task.future // 4)]
        return (early if early.any() else spread).max(axis=1)

    u_scale, reach = scaling.u_scale.copy(), np.zeros(len(y))
    for i, (low, high) in enumerate(zip(task.input_min, task.input_max, strict=True)):
        if not np.isfinite(high - low):
            moves = responses(i, u[i] - _STEP_SIZES, u[i] + _STEP_SIZES)
            is_enough = ((moves >= distance) & (distance > 0)).any(axis=1)
            u_scale[i] = _STEP_SIZES[is_enough.argmax()] if is_enough.any() else u_scale[i]
            low, high = u[i] - u_scale[i], u[i] + u_scale[i]
        reach = np.maximum(reach, responses(i, np.array([low]), np.array([high]))[0])
    reach[reach < ROUND_OFF * (np.abs(y) + to_goal)] = 0.0
    y_scale = scaling.y_scale
    for better in (distance, reach, (task.output_max - task.output_min) / 2):
        y_scale = np.where(np.isfinite(better) & (better > 0), better, y_scale)
    return replace(scaling, u_scale=u_scale, y_scale=y_scale)
