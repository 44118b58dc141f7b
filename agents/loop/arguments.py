"""Check what a rig hands to a `Loop`, and bring it to the controller's shape and rate."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from agents.control.signals import held
from agents.identification.dataset import block_means
from ddpc_gym import InputError, Task, checks
from ddpc_gym.checks import Array

_FLOAT, _NUMBER = np.dtype(np.float64), (float, int)


def sample(name: str, value: Any, channels: int) -> list[float]:
    """One float per channel, of any value. A usual one is passed quickly."""
    if type(value) is np.ndarray and value.dtype is _FLOAT and value.shape == (channels,):
        values = value.tolist()
    elif channels == 1 and isinstance(value, float):
        values = [value]
    else:
        array = np.atleast_1d(checks.numbers(name, value))
        if array.shape != (channels,):
            raise InputError(f"{name} has shape {np.shape(value)}; it must be {(channels,)}.")
        values = array.tolist()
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


def history(task: Task, samples: int, u: ArrayLike, y: ArrayLike, d: ArrayLike | None) -> Array:
    """The last `samples` rows [u, y, d]. Before the first, the rig is taken to have been steady."""
    if (d is None) == bool(task.disturbances):
        raise InputError(
            f"The task has {task.disturbances} measured disturbances; give d= if and only if "
            "it has some."
        )
    signals = [rows("u", u, task.inputs), rows("y", y, task.outputs)]
    signals += [] if d is None else [rows("d", d, task.disturbances)]
    return np.hstack([held(signal[::-1], samples)[::-1] for signal in signals])


def step_means(ahead: Array, stride: int, steps: int | None = None) -> Array:
    """Rows per sample as means per step, with the last row held."""
    steps = steps or -(-len(ahead) // stride) + 1
    return ahead if len(ahead) == 1 else block_means(held(ahead, steps * stride), stride)


def preview(set_point: Any, task: Task, stride: int) -> Any:
    """What fills an observation's reference, by broadcasting."""
    if isinstance(set_point, _NUMBER) and math.isfinite(set_point):
        return set_point
    if (
        type(set_point) is np.ndarray
        and set_point.dtype is _FLOAT
        and (
            (stride == 1 and set_point.shape == (task.future, task.outputs))
            or set_point.shape == (task.outputs,)
        )
        and math.isfinite(sum(set_point.ravel().tolist()))
    ):
        return set_point
    if set_point is None:
        if task.error_weight.any():
            raise InputError("Give a set-point. Only a task with error_weight=0 needs none.")
        return 0.0
    return step_means(rows("The set-point", set_point, task.outputs), stride, task.future)


def disturbances(
    task: Task, stride: int, measured: ArrayLike | None, forecast: ArrayLike | None
) -> tuple[list[float], Array | None]:
    """The present sample, and the forecast per step if there is one."""
    if not task.disturbances:
        raise InputError("The task has no measured disturbances; fit with Task(disturbances=n).")
    if measured is None:
        raise InputError("The task has measured disturbances; give disturbance=, or NaN if lost.")
    now = sample("The disturbance", measured, task.disturbances)
    if forecast is None or not np.size(forecast):
        return now, None
    return now, step_means(rows("The forecast", forecast, task.disturbances), stride, task.future)
