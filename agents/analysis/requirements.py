"""The user's requirements on a loop, beyond the limits and weights of its task.

These are the range of set-points that the loop must serve, and the noise that its inputs may carry.
They arrive as keyword arguments or command-line options, and are validated here. The tuners obey
the noise bound, and a controller's review checks the requirements. Two helpers say which outputs a
task tracks, and add tracking weights to a task without any, so that its steps can be analysed. The
constants are rules of thumb by which all loops are judged.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from agents.models.scaling import SignalScaling
from ddpc_gym import InputError, Task, checks
from ddpc_gym.checks import Array

# These keywords give the required range of set-points.
SET_POINTS = ("set_point_min", "set_point_max")

# No actuator is exact, so a loop must stay stable with its gain multiplied or divided by this.
ACTUATOR_ERROR = 1.2
# An input chatters if its noise is this many times its noise bound or logged standard deviation.
CHATTER_RATIO = 3.0
# An oscillation or error is decaying if it shrinks to this fraction from one interval to the next.
DECAY_RATIO = 0.7
# Closed-loop figures that need no precise probability use this many models: the nominal one and
# four pairs of draws. That is enough to show a loop that the data leaves uncertain.
MODEL_COUNT = 9


class Requirements(NamedTuple):
    """Bounds per channel in the user's units, which are infinite where nothing is required.

    Attributes:
        set_point_min: The lowest set-point that each output must reach, in shape (outputs,).
        set_point_max: The highest set-point that each output must reach, in shape (outputs,).
        input_noise_max: The largest standard deviation that sensor noise may give each input, in
            shape (inputs,).
    """

    set_point_min: Array
    set_point_max: Array
    input_noise_max: Array

    @classmethod
    def of(cls, task: Task, **given: Any) -> "Requirements":
        """Build the requirements from keywords that are named as the fields.

        Each value is one number, one number per channel, or None for no requirement.

        Raises:
            InputError: If a value has the wrong shape, a set-point range is empty, or a noise
                bound is not positive.
        """

        def value(name: str, otherwise: float, channels: int) -> Array:
            if given.get(name) is None:
                return checks.per_channel(name, otherwise, channels)
            return checks.per_channel(name, given[name], channels)

        low = value("set_point_min", -math.inf, task.outputs)
        high = value("set_point_max", math.inf, task.outputs)
        noise = value("input_noise_max", math.inf, task.inputs)
        if not ((low <= high) & (low < math.inf) & (high > -math.inf)).all():
            raise InputError(
                f"set_point_min {low.tolist()} must be a number no higher than set_point_max "
                f"{high.tolist()}, on every output."
            )
        if not (noise > 0).all():
            raise InputError(f"input_noise_max must be above 0, or None; got {noise.tolist()}.")
        return cls(low, high, noise)


def with_tracking_weights(task: Task, scales: SignalScaling) -> Task:
    """Return a tracking version of a task that has no set-point, and drop its input price.

    Errors and input changes are weighted by their signals' inverse variances, as `fit` does.
    """
    errors, moves = scales.y_scale**-2, scales.u_scale[: task.inputs] ** -2
    return task.replace(error_weight=errors, change_weight=moves, input_price=None)


def tracked_outputs(task: Task) -> list[int]:
    """Return the indices of the outputs that follow a set-point. The others are only measured."""
    return np.flatnonzero(task.error_weight.diagonal()).tolist()
