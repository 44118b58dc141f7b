"""What the user needs of a loop, beyond the limits and weights of its task."""

import math
from typing import Any, NamedTuple

import numpy as np

from agents.models.scaling import SignalScaling
from ddpc_gym import InputError, Task, checks
from ddpc_gym.checks import Array

SET_POINTS = ("set_point_min", "set_point_max")


class Requirements(NamedTuple):
    """By channel, and infinite where nothing is asked for.

    Attributes:
        input_noise_max: A standard deviation.
    """

    set_point_min: Array
    set_point_max: Array
    input_noise_max: Array

    @classmethod
    def of(cls, task: Task, **given: Any) -> "Requirements":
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


def with_set_point(task: Task, scales: SignalScaling) -> Task:
    """A task that has none, as if it tracked one with the weights of `fit`."""
    errors, moves = scales.y_scale**-2, scales.u_scale[: task.inputs] ** -2
    return task.replace(error_weight=errors, change_weight=moves, input_price=None)


def tracked_outputs(task: Task) -> list[int]:
    """Those that follow a set-point. The others are only measured."""
    return np.flatnonzero(task.error_weight.diagonal()).tolist()
