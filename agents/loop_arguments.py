"""Check what a rig hands to a `Loop`, and bring it to the controller's shape and rate."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from agents.control.signals import held
from agents.identification.dataset import block_means
from ddpc_gym import InputError, Task, checks
from ddpc_gym.checks import Array
from ddpc_gym.limits import jointly_limited

_FLOAT = np.dtype(np.float64)


def sample(name: str, value: Any, channels: int) -> list[float]:
    """One value per channel, with NaN for each that is lost. A usual one is passed quickly."""
    if type(value) is np.ndarray and value.dtype is _FLOAT and value.shape == (channels,):
        values = value.tolist()
    elif channels == 1 and isinstance(value, float):
        values = [value]
    else:
        array = np.atleast_1d(checks.numbers(name, value))
        if array.shape != (channels,):
            raise InputError(f"{name} has shape {np.shape(value)}; it must be {(channels,)}.")
        values = array.tolist()
    if math.inf in values or -math.inf in values:
        raise InputError(f"{name} holds infinity; give a finite value, or NaN if it is lost.")
    return values


def rows(name: str, value: ArrayLike, channels: int, finite: bool = True) -> Array:
    """Shape (time, channel), from one value for all, one per channel, or any number of rows."""
    array = checks.finite(name, value) if finite else checks.numbers(name, value)
    if array.ndim == 0:
        return np.full((1, channels), array)
    given = array.shape
    if array.ndim == 1:
        array = array[:, None] if channels == 1 else array[None]
    if array.ndim != 2 or array.shape[1] != channels or not len(array):
        raise InputError(
            f"{name} has shape {given}; give one value per channel ({channels}), or rows of them."
        )
    return array


def history(name: str, value: ArrayLike, channels: int, samples: int) -> Array:
    """The last `samples` rows. Before the first one, the rig is taken to have been steady."""
    return held(rows(name, value, channels)[::-1], samples)[::-1]


def per_step(ahead: Array, stride: int, steps: int | None = None) -> Array:
    """Rows per sample as means per step, with the last row held."""
    steps = steps or -(-len(ahead) // stride) + 1
    return ahead if len(ahead) == 1 else block_means(held(ahead, steps * stride), stride)


def preview(set_point: Any, task: Task, stride: int) -> Any:
    """What fills an observation's reference, by broadcasting."""
    if isinstance(set_point, float | int) and math.isfinite(set_point):
        return set_point
    if (
        type(set_point) is np.ndarray
        and set_point.dtype is _FLOAT
        and (
            set_point.shape == (task.outputs,)
            or (set_point.shape == (task.future, task.outputs) and stride == 1)
        )
        and math.isfinite(sum(set_point.ravel().tolist()))
    ):
        return set_point
    if set_point is None:
        if task.error_weight.any():
            raise InputError("Give a set-point. Only a task with error_weight=0 needs none.")
        return 0.0
    return per_step(rows("The set-point", set_point, task.outputs), stride, task.future)


def moved_limits(task: Task, **given: Any) -> dict[str, Array]:
    """Rows of both limits of the inputs or outputs, for each pair of which one side is given."""
    moved: dict[str, Array] = {}
    for kind, channels in (("input", task.inputs), ("output", task.outputs)):
        names = (f"{kind}_min", f"{kind}_max")
        if all(given[name] is None for name in names):
            continue
        values = [getattr(task, name) if given[name] is None else given[name] for name in names]
        sides = [rows(n, v, channels, finite=False) for n, v in zip(names, values, strict=True)]
        low, high = (held(side, max(map(len, sides))) for side in sides)
        if not ((low <= high) & (low < math.inf) & (high > -math.inf)).all():
            raise InputError(
                f"The limits contradict each other: {names[0]} must be a number no higher than "
                f"{names[1]}, on every channel and at every step."
            )
        moved |= dict(zip(names, (low, high), strict=True))
    if task.joint_limits is not None and "input_min" in moved:
        boxes = np.stack([moved["input_min"], moved["input_max"]], axis=-1)
        origin, joint = [0.0] * task.inputs, task.joint_limits.tolist()
        for box in np.unique(boxes, axis=0).tolist():
            if jointly_limited(origin, origin, [[*ends, math.inf] for ends in box], joint) is None:
                raise InputError(
                    "The limits contradict each other: no input between input_min and input_max "
                    "meets the task's joint_limits."
                )
    return moved
