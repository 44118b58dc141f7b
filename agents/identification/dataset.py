"""Checked experiments, in the coordinates in which methods work."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from agents.identification import hankel
from agents.models.scaling import SignalScaling, model_task
from ddpc_gym import DDPCWarning, InputError, Task, Trajectory, checks
from ddpc_gym.checks import Array

Data = Trajectory | Sequence[Trajectory]


class Dataset:
    """The data as a method sees it: scaled, and centred or differenced as the agent's options ask.

    The controller undoes all of that, so a method needs to know none of it. Measured disturbances
    appear as further inputs. An experiment counts if it has `shortest` steps; by default that is
    past + future.

    Attributes:
        task: The channel counts and the windows.
        control_task: The task as it was given, with its limits and disturbances.
        experiments: (u, y) of each unbroken experiment, in shape (time, channel).
        runs: The same in the plant's units.
        scaling: The map between these signals and the plant's.
        last_window: The data's final [u_p, y_p], in the plant's units.
    """

    def __init__(
        self,
        data: Data,
        task: Task,
        constant: bool | None = None,
        offset_free: bool = False,
        stride: int = 1,
        *,
        shortest: int | None = None,
    ) -> None:
        if offset_free and task.past < 2:
            raise InputError("offset_free works on increments, so it needs past of at least 2.")
        stride = checks.count("stride", stride)
        self._given = (data, task, constant, offset_free, stride)
        runs = self.runs = _usable_experiments(data, task, stride, shortest)
        u, y = (np.concatenate(signals) for signals in zip(*runs, strict=True))
        u_scale, y_scale = scale_of(u), scale_of(y)
        if constant is None:
            # The outputs cannot tell: those of an integrating plant wander far from zero anyway.
            constant = bool((np.abs(u.mean(axis=0)) > u_scale).any())
        centred = constant or offset_free
        self.control_task, self.task = task, model_task(task)
        self.scaling = SignalScaling(
            self.task,
            u_scale=u_scale,
            y_scale=y_scale,
            u_centre=u.mean(axis=0) if centred else np.zeros_like(u_scale),
            y_centre=y.mean(axis=0) if centred else np.zeros_like(y_scale),
            constant=constant and not offset_free,  # increments have no operating point
            offset_free=offset_free,
            stride=stride,
        )
        self.experiments = [self.scaling.signals(*run) for run in runs]
        self.last_window = np.concatenate([s[-task.past :] for s in runs[-1]], axis=None)

    @property
    def coordinates(self) -> SignalScaling:
        """The released name of `scaling`."""
        return self.scaling

    def of_whole_windows(self) -> "Dataset | None":
        """The dataset with the default `shortest`, unless that loses most of the samples."""
        lengths = np.array([len(u) for u, _ in self.runs])
        if 2 * lengths[lengths >= self.task.past + self.task.future].sum() < lengths.sum():
            return None
        with warnings.catch_warnings(action="ignore", category=DDPCWarning):
            return Dataset(*self._given)

    def hankel(self) -> tuple[Array, Array]:
        """Z = [1; U_p; Y_p; U_f] and Y_f, with the row of ones only around an operating point.

        Both are compressed to at most as many columns as they have rows together, in a way that
        keeps Z Z', Y_f Z' and Y_f Y_f', and so every least-squares fit.
        """
        factor = hankel.lq_factor(self.experiments, self.scaling, self.task.future)
        z, y_future = np.vsplit(factor, [self.regressors()])
        return z, y_future

    def columns(self, future: int | None = None) -> int:
        """The number of Hankel columns before compression."""
        return hankel.columns(self.experiments, self.scaling, future or self.task.future)

    def regressors(self, future: int | None = None) -> int:
        """The number of rows of Z."""
        return self.scaling.known + (future or self.task.future) * self.task.inputs


def as_experiments(data: Any) -> list[Trajectory]:
    given = list(data) if isinstance(data, list | tuple) else [data]
    if not given or not all(isinstance(experiment, Trajectory) for experiment in given):
        raise InputError("The data must be a ddpc_gym.Trajectory(u, y), or a list of them.")
    return given


def block_means(signal: Array, stride: int) -> Array:
    """The mean of every `stride` rows. Rows that are left over at the start are dropped."""
    if stride == 1:
        return signal
    steps = len(signal) // stride
    return signal[len(signal) % stride :].reshape(steps, stride, *signal.shape[1:]).mean(axis=1)


def _usable_experiments(
    data: Any, task: Task, stride: int, shortest: int | None
) -> list[tuple[Array, Array]]:
    """([u, d], y) of each experiment that is long enough for one window."""
    given = as_experiments(data)
    for experiment in given:
        checks.signal("The data's u", experiment.u, (len(experiment), task.inputs))
        checks.signal("The data's y", experiment.y, (len(experiment), task.outputs))
        if experiment.d.shape[1] != task.disturbances:
            raise InputError(
                f"The data has {experiment.d.shape[1]} measured disturbances and the task "
                f"{task.disturbances}. Give Trajectory(u, y, d) and Task(disturbances=n) the same."
            )
    needed = (shortest or task.past + task.future) * stride
    usable = [
        (block_means(np.hstack([run.u, run.d]), stride), block_means(run.y, stride))
        for run in given
        if len(run) >= needed
    ]
    if not usable:
        raise InputError(
            f"The data has {max(map(len, given))} samples in a row, but past + future = {needed} "
            "is the least that will do. Record more, or shorten the windows."
        )
    if len(usable) < len(given):
        warnings.warn(
            f"{len(given) - len(usable)} of {len(given)} experiments are shorter than "
            f"past + future = {needed} samples and are not used.",
            DDPCWarning,
            stacklevel=2,
        )
    varies = np.any([np.ptp(u, axis=0) > 0 for u, _ in usable], axis=0)
    if not varies.all():
        channel = int(np.argmin(varies)) + 1
        name = (
            f"Input {channel}" if channel <= task.inputs else f"Disturbance {channel - task.inputs}"
        )
        raise InputError(
            f"{name} never varies, so the data cannot show its effect. "
            "Record data in which every input is excited."
        )
    return usable


def scale_of(signal: Array) -> Array:
    """Each channel's standard deviation; for a flat channel its size, or else 1."""
    magnitude = np.abs(signal).max(axis=0)
    if (magnitude > 1e100).any():
        raise InputError("The data holds values beyond 1e100; remove them, or change the units.")
    return np.where(
        np.ptp(signal, axis=0) > 0, signal.std(axis=0), np.where(magnitude > 0, magnitude, 1.0)
    )
