"""Validation and resampling of the arguments of `Loop` and `Loop.step`.

A user may give a signal as a number, as one value per channel, or as rows over time. These
functions check it, raise `InputError` if it is unusable, and bring it to the controller's shape. A
controller may take one step for every `stride` samples of the plant. Rows that look ahead are then
downsampled by block averaging, and extended by holding the last row.

The functions run at every sample, so the usual argument types have fast paths.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from agents.control.signals import hold_last_row
from agents.identification.dataset import block_means
from ddpc_gym import InputError, Task, checks
from ddpc_gym.checks import Array

_FLOAT, _NUMBER = np.dtype(np.float64), (float, int)


def sample(name: str, value: Any, channels: int) -> list[float]:
    """Return one sample as a list of one float per channel. NaN and infinity are allowed.

    `name` is the argument's name in the `InputError` for a wrong type or shape.
    """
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
    """Return `value` as a new array of shape (time, channels).

    `value` is one number for all channels, one per channel, or any number of rows. With a single
    channel, a flat array runs over time. NaN and infinity are refused if `finite` is true.
    """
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
    """Return the plant's last `samples` rows [u, y, d], oldest first.

    A shorter record is padded with its first row, as if the plant had been steady before it.
    """
    if (d is None) == bool(task.disturbances):
        raise InputError(
            f"The task has {task.disturbances} measured disturbances; give d= if and only if "
            "it has some."
        )
    signals = [rows("u", u, task.inputs), rows("y", y, task.outputs)]
    signals += [] if d is None else [rows("d", d, task.disturbances)]
    return np.hstack([hold_last_row(signal[::-1], samples)[::-1] for signal in signals])


def step_means(ahead: Array, stride: int, steps: int | None = None) -> Array:
    """Average rows per sample into rows per controller step, holding the last row beyond the end.

    The result has `steps` rows, by default enough to end on the held value. A single row is
    returned as it is, since it broadcasts.
    """
    steps = steps or -(-len(ahead) // stride) + 1
    return ahead if len(ahead) == 1 else block_means(hold_last_row(ahead, steps * stride), stride)


def preview(set_point: Any, task: Task, stride: int) -> Any:
    """Return the set-point in a form that broadcasts to the reference, of shape (future, outputs).

    The set-point may be None only if the task weighs no tracking error.
    """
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
        if task.error_weight.any() or any("error" in term.factors for term in task.terms or ()):
            raise InputError("Give a set-point. Only a task with error_weight=0 needs none.")
        return 0.0
    return step_means(rows("The set-point", set_point, task.outputs), stride, task.future)


def disturbances(
    task: Task, stride: int, measured: ArrayLike | None, forecast: ArrayLike | None
) -> tuple[list[float], Array | None]:
    """Return the measured disturbances of this sample, and their forecast by step or None."""
    if not task.disturbances:
        raise InputError("The task has no measured disturbances; fit with Task(disturbances=n).")
    if measured is None:
        raise InputError("The task has measured disturbances; give disturbance=, or NaN if lost.")
    now = sample("The disturbance", measured, task.disturbances)
    if forecast is None or not np.size(forecast):
        return now, None
    return now, step_means(rows("The forecast", forecast, task.disturbances), stride, task.future)
